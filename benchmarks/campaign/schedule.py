"""One seeded schedule for the virtual clock: a loop, its trouble and its operator's changes."""

import random
from dataclasses import dataclass
from typing import Any

from benchmarks.campaign.process import HIGH, LOW, TUNINGS

DURATION = 40.0
STALE_AFTER = 3.0
MODEL_ERROR, SENSOR_SHIFT = 15.0, -45.0

READING_FAULTS = "bad", "uncertain", "not_a_number", "out_of_range", "frozen", "bad_readback"
LAW_FAULTS = "raises", "diverges", "hangs"
KINDS = (
    *READING_FAULTS,
    *LAW_FAULTS,
    *("link_lost", "plant_halted", "slow", "refused", "unknown", "stuck"),
    *("no_permit", "runaway", "drift", "absurd_move"),
)
_LIMITS = (
    {"min": LOW, "max": HIGH, "max_rate": 2.0},
    {"min": 15.0, "max": 52.0, "max_rate": 5.0},
    {"min": LOW, "max": 70.0, "max_rate": 0.5},
)


@dataclass(frozen=True)
class Trouble:
    kind: str
    start: float
    end: float
    size: float
    """The seconds by which a slow reply is late."""


@dataclass(frozen=True)
class Schedule:
    seed: int
    law: str
    estimator: str
    fallback: bool
    mode: str
    policy: dict[str, Any]
    troubles: list[Trouble]
    changes: list[tuple[float, dict[str, Any]]]

    def active(self, time: float) -> dict[str, Trouble]:
        return {item.kind: item for item in self.troubles if item.start <= time < item.end}


def draw(seed: int) -> Schedule:
    chance = random.Random(seed)
    law = chance.choice(list(TUNINGS))
    corrects = law not in ("pid", "batch_target") and chance.random() < 0.4
    policy: dict[str, Any] = {
        "ride_through": chance.choice((0, 1, 3, 3, 5)),
        "latch": chance.random() < 0.6,
        "overruns": chance.choice((2, 4)),
        "readback": chance.choice(("alarm", "fault")),
        "accept_uncertain": chance.random() < 0.2,
    }
    if law != "pid" and not corrects and chance.random() < 0.5:
        policy["model_error"] = {"T": MODEL_ERROR}
    troubles = []
    for kind in chance.choices(KINDS, k=chance.randint(1, 5)):
        # Between ticks, so that it is plain which of them a trouble hits.
        start = chance.randrange(-(kind in READING_FAULTS), int(DURATION) - 4) + 0.5
        end = start + chance.choice((1, 2, 3, 4, 6, 9, 14))
        troubles.append(Trouble(kind, start, end, chance.choice((0.25, 1.25, 1.25, 7.25))))
    times = sorted(chance.randrange(int(DURATION)) for _ in range(chance.randint(1, 7)))
    tunings = list(TUNINGS[law])  # each at most once, since its law is built only once
    return Schedule(
        seed,
        law,
        chance.choice(("measured", "ekf")) if corrects else "model",
        chance.random() < 0.3,
        chance.choice(("auto", "auto", "auto", "manual", "advisory")),
        policy,
        troubles,
        [(float(time), _change(chance, tunings)) for time in times],
    )


def _change(chance: random.Random, tunings: list[dict[str, Any]]) -> dict[str, Any]:
    if tunings and chance.random() < 0.12:
        return {"tuning": tunings.pop()}
    choices: list[dict[str, Any]] = [
        *[{"mode": "auto"}] * 4,
        {"mode": chance.choice(("advisory", "manual"))},
        {"mode": "manual", "manual": {"u": chance.choice((16.0, 35.0, 51.0))}},
        {"setpoint": {"T": chance.choice((35.0, 60.0, 72.0))}},
        {"limits": {"u": chance.choice(_LIMITS)}},
    ]
    return chance.choice(choices)
