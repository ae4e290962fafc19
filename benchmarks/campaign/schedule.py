"""What happens to a plant: trouble, an operator's orders, and the controller's ends."""

import random
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from benchmarks.campaign.plants import RESUME_WITHIN, Loop, Plant, draw_change, tuning

SCHEDULES_PER_PLANT = 40
READING_TROUBLES = "bad", "uncertain", "out_of_range", "frozen"
WRITE_TROUBLES = "refused", "unacknowledged", "dropped", "forgotten"
LAW_TROUBLES = "raises", "diverges", "hangs", "absurd"
LINK_TROUBLES = "lost", "slow", "halted"
NARROW_MAX = 70.0


@dataclass(frozen=True)
class Trouble:
    """Its target is a tag, a loop, a link, or a unit such as "link0/2"."""

    kind: str
    target: str
    start: float
    end: float
    size: float = 0.0
    """What a "false" reading shows, or by how much a "slow" reply is late."""


@dataclass(frozen=True)
class Order:
    start: float
    loop: str
    change: dict[str, Any]
    slip: str = ""
    """What it deserves if it is one: a "refusal" or a "warning"."""


@dataclass(frozen=True)
class Restart:
    start: float
    how: str
    """"kill" or "stop"."""
    outage: float


@dataclass(frozen=True)
class Schedule:
    seed: int
    items: tuple[Trouble | Order | Restart, ...]
    end: float
    """When the last run is stopped."""

    @cached_property
    def troubles(self) -> list[Trouble]:
        return [item for item in self.items if isinstance(item, Trouble)]

    @cached_property
    def orders(self) -> list[Order]:
        return [item for item in self.items if isinstance(item, Order)]

    @cached_property
    def restarts(self) -> list[Restart]:
        return [item for item in self.items if isinstance(item, Restart)]

    def keeping(self, numbers: Collection[int]) -> "Schedule":
        return replace(self, items=tuple(x for n, x in enumerate(self.items) if n in numbers))


def draw_schedule(seed: int, plant: Plant, laws_fail: bool = True) -> Schedule:
    """Most things happen to one loop around one moment, so that they meet."""
    chance = random.Random(seed)
    loops = list(plant.loops.values())
    quiet = chance.random() < 0.07
    end = (52.0 if quiet else 16.0) + chance.randrange(16 * 12) / 16 + 0.03
    focus, moments = chance.choice(loops), [chance.uniform(0, end - 8)]

    def moment() -> float:
        near = chance.choice(moments) + chance.choice((0.0, 0.0, 0.5, 1.0, 2.0, 4.0, 7.0))
        time = near if chance.random() < 0.6 else chance.uniform(0, end)
        # Between ticks, and never at the instant of anything else.
        moments.append(round(min(time, end - 0.5) * 16) / 16 + 0.001 * len(moments))
        return moments[-1]

    def victim() -> Loop:
        return focus if chance.random() < 0.7 else chance.choice(loops)

    items: list[Trouble | Order | Restart] = []
    for _ in range(chance.randint(0, 1) if quiet else chance.randint(1, 4)):
        items += _troubles(chance, plant, victim(), moment(), laws_fail)
    for number in range(chance.randint(0, 1 if quiet else 5)):
        items.append(_order(chance, plant, victim(), moment(), 30.0 + 2 * number))
    if chance.random() < 0.15:  # a device dies just before the stop
        link, unit = plant.places[chance.choice(sorted(plant.reads(victim())))]
        kind, target = chance.choice((*[("dead", f"{link}/{unit}")] * 3, ("lost", link)))
        items.append(Trouble(kind, target, end - 0.01, end + chance.choice((0.5, 99, 99))))
    for time in sorted(moment() for _ in range(chance.choice((0, 0, 0, 1, 1, 2))))[::-1]:
        outage = chance.choice((0.5, 2.0, 3.25, RESUME_WITHIN + 9))
        items = [_postponed(item, time, outage) for item in items]
        items.append(Restart(time, chance.choice(("kill", "kill", "stop")), outage))
        end += outage + 4
    return Schedule(seed, tuple(sorted(items, key=lambda item: item.start)), end)


def _postponed(item: Any, time: float, outage: float) -> Any:
    if isinstance(item, Trouble) and item.end > time:
        item = replace(item, end=item.end + outage)
    return replace(item, start=item.start + outage) if item.start > time else item


def _troubles(
    chance: random.Random, plant: Plant, loop: Loop, start: float, laws_fail: bool
) -> list[Trouble]:
    end = start + chance.choice((1, 2, 3, 5, 9, 14, 25))
    tag = chance.choice(sorted(plant.reads(loop)))
    link, unit = plant.places[tag]
    permits = sorted(name for name in plant.reads(loop) if name.endswith(".permit"))
    channel = chance.choice(loop.channels)
    family = chance.choice(
        (
            *("reading", "reading", "late", "spike", "unit", "link"),
            *["trip"] * 3 * bool(loop.trip),
            *["write"] * 2 * (not channel.inner),
            *["permit"] * 2 * bool(permits),
            *["law"] * laws_fail,
        )
    )
    if family == "trip":
        group = chance.choice(loop.trip)
        terms = group if chance.random() < 0.8 else group[:1]
        end = start + loop.sample + chance.choice((0.25, 0.25, 2.0, 8.0))
        found = [Trouble("false", name, start, end, chance.choice((120, 3276.7))) for name in terms]
        hung = laws_fail and chance.random() < 0.1
        return found + [Trouble("hangs", loop.name, start - loop.sample, start + 9)] * hung
    if family == "spike":
        target = channel.output if channel.inner or chance.random() < 0.8 else channel.read_at
        end = start + loop.sample * chance.choice((1, 1, 2, 5))
        return [Trouble("false", target, start, end, chance.choice((3276.7, -3276.8, 0.0)))]
    if family == "late":
        kind, target = chance.choice((("bad", tag), ("dead", f"{link}/{unit}"), ("halted", link)))
        return [Trouble(kind, target, -1.0, end - start + 0.3)]
    kind, target = {
        "reading": (chance.choice(READING_TROUBLES), channel.output),
        "unit": chance.choice((("dead", f"{link}/{unit}"), ("bad", tag))),
        "link": (chance.choice(LINK_TROUBLES), link),
        "write": (chance.choice(WRITE_TROUBLES), channel.input),
        "permit": ("withheld", chance.choice(permits or [""])),
        "law": (chance.choice(LAW_TROUBLES), loop.name),
    }[family]
    if kind == "withheld" and chance.random() < 0.25:
        start = -1.0
    return [Trouble(kind, target, start, start if kind == "forgotten" else end, 0.1)]


def _order(chance: random.Random, plant: Plant, loop: Loop, time: float, value: float) -> Order:
    channel, share = loop.channels[0], chance.random()
    watched = any(channel.output in group for group in loop.trip)
    if share < 0.06:
        return Order(time, loop.name, {"tuning": tuning(loop, eager=True)})
    if share < 0.12 and not channel.inner:
        return Order(time, loop.name, {"limits": {channel.input: {"max": NARROW_MAX}}})
    if share < 0.15 and watched:
        return Order(time, loop.name, {"setpoint": {channel.output: 570.0}}, "refusal")
    if 0.15 < share < 0.17 and loop.law == "pid":
        return Order(time, loop.name, {"tuning": {"gain": -1.0}}, "refusal")
    if 0.17 < share < 0.18:
        return Order(time, loop.name, {"limits": {channel.input: {"max": 900.0}}}, "warning")
    return Order(time, loop.name, draw_change(chance, plant, loop, value))
