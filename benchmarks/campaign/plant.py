"""The plant of the virtual schedules. It lies beneath a real Link, and notes all that it sees."""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from benchmarks.campaign.process import START, VALID
from benchmarks.campaign.schedule import SENSOR_SHIFT, Schedule
from stirloop.drivers.interface import Outcome, Quality, Reading, Written
from stirloop.drivers.settings import LinkSettings, Tag
from stirloop.drivers.transport import LinkError, Transport
from stirloop.runtime.clock import Clock

_STEP_S = 0.25
# A believable value under a bad status is the one that a careless loop would use.
_PLAUSIBLE = 33.3


class _GivenLink(LinkSettings[Tag]):
    given: Any = None

    def transport(self, points: object) -> Transport:
        transport: Transport = self.given
        return transport


def link_to(transport: Transport, table: Mapping[str, Any]) -> LinkSettings[Tag]:
    """The settings of a link that has no protocol, only this transport."""
    return _GivenLink.parse(table).model_copy(update={"given": transport})


class Write(NamedTuple):
    time: float
    value: float
    outcome: Outcome


@dataclass
class Cycle:
    """One tick from outside the loop."""

    time: float
    served: dict[str, Reading] = field(default_factory=dict)
    """Empty if no request was answered."""
    writes: list[Write] = field(default_factory=list)
    beats: int = 0
    fed: list[float] = field(default_factory=list)
    """The measurements that the laws were given."""
    mode: str = ""
    """What the loop claims, which the oracle checks."""


class Plant(Transport):
    def __init__(self, schedule: Schedule, clock: Clock) -> None:
        self.cycle = Cycle(0.0)
        self._schedule, self._clock = schedule, clock
        self._noise = random.Random(schedule.seed)
        self._time, self._pulse = 0.0, 0
        self._temperature = self._shown = self._command = self._position = START

    async def connect(self) -> None:
        self._require_link()

    async def close(self) -> None:
        """There is nothing to release."""

    async def read(self, names: tuple[str, ...]) -> list[Reading]:
        self._require_link()
        active = self._schedule.active(self._clock.now())
        self._advance()
        self._pulse += "plant_halted" not in active
        if "frozen" not in active:
            shift = SENSOR_SHIFT * ("drift" in active)
            self._shown = self._temperature + shift + self._noise.gauss(0, 0.01)
        faulty = {
            "bad": Reading(_PLAUSIBLE, Quality.BAD),
            "not_a_number": Reading(math.nan),
            "out_of_range": Reading(VALID[0] - 1),
            "uncertain": Reading(self._shown, Quality.UNCERTAIN),
        }
        self.cycle.served = served = {
            "T": next((faulty[kind] for kind in faulty if kind in active), Reading(self._shown)),
            "u": faulty["bad"] if "bad_readback" in active else Reading(self._position),
            "plc.permit": Reading(float("no_permit" not in active)),
            "plc.plant_heartbeat": Reading(float(self._pulse)),
        }
        if "slow" in active:
            await self._clock.pause(active["slow"].size)
        return [served[name] for name in names]

    async def write(self, values: Mapping[str, float]) -> list[Written]:
        now = self._clock.now()
        active, outcome = self._schedule.active(now), Outcome.APPLIED
        if "u" in values:
            self._advance()
            if "refused" in active:
                outcome = Outcome.REFUSED
            elif "unknown" in active or "link_lost" in active:
                outcome = Outcome.UNKNOWN
            self.cycle.writes.append(Write(now, values["u"], outcome))
            lost = outcome is Outcome.UNKNOWN and self._noise.random() < 0.5
            if outcome is not Outcome.REFUSED and not lost and math.isfinite(values["u"]):
                self._command = values["u"]
        self.cycle.beats += "plc.heartbeat" in values
        self._require_link()
        return [Written(outcome if name == "u" else Outcome.APPLIED) for name in values]

    def _require_link(self) -> None:
        if "link_lost" in self._schedule.active(self._clock.now()):
            raise LinkError("scheduled")

    def _advance(self) -> None:
        while self._time < self._clock.now():
            active, temperature = self._schedule.active(self._time), self._temperature
            if "stuck" not in active:
                self._position = self._command
            heat = math.exp((temperature - 50) / 40) - 1 + 15 * ("runaway" in active)
            slope = 0.2 * (self._position - temperature) + heat
            self._temperature = min(temperature + _STEP_S * slope, VALID[1] - 10)
            self._time += _STEP_S
