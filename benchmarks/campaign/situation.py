"""What follows for one loop from the schedule alone: what it was asked, and what stands in its way.

A tick can fall anywhere in a sample, so each answer is either certain or left open.
"""

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

from benchmarks.campaign import plants
from benchmarks.campaign.evidence import Evidence, Life
from benchmarks.campaign.plants import STALE_AFTER, Loop, Plant, threshold
from benchmarks.campaign.schedule import LAW_TROUBLES, WRITE_TROUBLES, Schedule, Trouble

_UNREADABLE = "bad", "uncertain", "out_of_range", "dead", "lost", "halted"
_DELAYING = "dead", "lost", "slow", "unacknowledged"
# What a tick can lose to requests that wait for their time-out, on a line that others share.
_DELAY_IN_TIMEOUTS = 16
_LONGEST_RECONNECTION = 5.5
_COUNTER_PROOF = 1.5

Span = tuple[float, float]


class Ask(NamedTuple):
    """A change that comes into force between two times."""

    earliest: float
    latest: float
    change: dict[str, Any]
    by: str
    """"start", "restart", "event" or "person"."""
    certain: bool = True


class Situation:
    """Of one loop, through a run and those that resumed it."""

    def __init__(
        self,
        plant: Plant,
        schedule: Schedule,
        evidence: Evidence,
        lives: list[Life],
        loop: Loop,
        others: dict[str, "Situation"],
        speed: float,
    ) -> None:
        self.plant, self.loop, self.lives = plant, loop, lives
        self._evidence, self._speed, self._all = evidence, speed, schedule.troubles
        self._inner = [others[channel.inner] for channel in loop.channels if channel.inner]
        self.after_failed_restart = lives[0] is not evidence.lives[0]
        self.tags = plant.reads(loop)
        wired = {channel.input for channel in loop.wired}
        links = {plant.places[tag][0] for tag in self.tags | wired}
        self.troubles = [item for item in self._all if self._concerns(item, wired, links)]
        self._delaying = [item for item in self.troubles if item.kind in _DELAYING]
        self._hangs = [item for item in self.troubles if item.kind == "hangs"]
        # A run gives every link's counter a moment before its first tick.
        self._counted = any(link.counter for link in plant.links.values())
        self._own_counter = any(plant.links[link].counter for link in links)
        self.ride = (loop.ride_through + 2) * loop.sample
        self.asks = self._asks()
        self.mode_asks = [ask for ask in self.asks if "mode" in ask.change]

    def life_at(self, time: float) -> Life | None:
        return next((life for life in self.lives if life.start <= time < life.ending), None)

    def delay(self, start: float, end: float, hangs: bool = True) -> float:
        """By how much a tick between these times may be late."""
        delay, wait = self._evidence.slack, _DELAY_IN_TIMEOUTS * plants.TIMEOUT * self._speed
        if any(x.start <= end + wait and start <= x.end + wait for x in self._delaying):
            delay += wait
        patience = max(self.ride, 0.5 * self._speed)
        if hangs and any(x.start <= end + delay and start <= x.end + patience for x in self._hangs):
            delay += patience
        return delay

    def next_tick(self, time: float) -> float:
        """By when a tick that began after `time` has certainly ended."""
        for life in self.lives:
            start = max(time, life.origin + life.rows[self.loop.name]["begins"][0])
            done = start + self.loop.sample + self.delay(start, start + self.loop.sample)
            if done < life.ending:
                return done
        return math.inf

    def on(self, tag: str, start: float, end: float) -> list[Trouble]:
        """The troubles of a tag, its unit and its link between two times."""
        link, unit = self.plant.places[tag]
        targets = tag, link, f"{link}/{unit}", f"{link}/1" * self.plant.links[link].counter
        return [
            item
            for item in self._all
            if item.target in targets and item.start <= end and start <= self.recovery(item)
        ]

    def recovery(self, trouble: Trouble) -> float:
        """When nothing is left of it."""
        wait = {"lost": _LONGEST_RECONNECTION, "dead": 11 * plants.TIMEOUT, "halted": 0.3}
        return trouble.end + wait.get(trouble.kind, 0.0) * self._speed + self._evidence.slack

    def asked(self, time: float, asks: list[Ask] | None = None) -> list[Ask]:
        """The changes, by default of mode, of which any may be the last one in force."""
        asks = self.mode_asks if asks is None else asks
        base = max((x.earliest for x in asks if x.certain and x.latest <= time), default=-math.inf)
        return [ask for ask in asks if ask.earliest <= time and ask.latest >= base]

    def modes(self, time: float) -> set[str]:
        return {ask.change["mode"] for ask in self.asked(time)}

    def settings(self, time: float, key: str, name: str, first: Any) -> list[Any]:
        """What a setpoint or the limits of an input may be."""
        asks = [Ask(-math.inf, -math.inf, {key: {name: first}}, "start")]
        asks += [ask for ask in self.asks if name in ask.change.get(key, ())]
        return [ask.change[key][name] for ask in self.asked(time, asks)]

    @cached_property
    def may_trip(self) -> list[Span]:
        delay = self.delay(-math.inf, math.inf, hangs=False)
        frozen = [item for item in self.troubles if item.kind == "frozen"]
        # An analyser's result stands until the next, which other trouble may keep away.
        stands = plants.ANALYSER_CYCLE + delay if len(self.troubles) == 1 else math.inf
        # With limits that an order has widened, the process itself can get there.
        real = [
            (time - delay, time + delay)
            for name in {name for group in self.loop.trip for name in group}
            for time, value in self._evidence.outputs.get(name, ())
            if value > threshold(name) - 0.01
        ]
        return real + [
            (
                start - delay,
                max([end, *(x.end for x in frozen if x.start <= end)])
                + (stands if self.loop.analyser in group else delay),
            )
            for group in self.loop.trip
            for start, end in self._beyond(group, margin=delay)
        ]

    @cached_property
    def must_trip(self) -> list[Span]:
        """From when a tick has certainly seen the trip, to when it ceases to hold."""
        found = []
        for group in self.loop.trip:
            for start, end in self._beyond(group):
                for life in self.lives:
                    first = max(start, life.start + self._counted * self._proof)
                    for span in self._shown(group, first, min(end, life.ending)):
                        seen = span[0] + self.loop.sample + self.delay(*span, hangs=False)
                        found += [(seen, span[1])] * (seen < span[1] - self._evidence.slack)
        return found

    def tripped_since(self, time: float) -> float | None:
        """When the trip fired that certainly still stands."""
        for seen, end in self.must_trip:
            margin = self.loop.sample + self.delay(seen, end)
            resumed = any(
                ask.by == "person"
                and "mode" in ask.change
                and ask.earliest <= time
                and ask.latest > max(seen, end - margin) - margin
                for ask in self._orders
            )
            if seen <= time and (time <= end or not resumed):
                return seen
        return None

    def unreadable(self, start: float, end: float, tags: Collection[str]) -> bool:
        """Whether one of the tags certainly had no good value all the while."""
        for tag in tags:
            for item in self.on(tag, start, end):
                begins = item.start
                if item.kind == "halted" and not self.plant.links[item.target].counter:
                    continue
                if item.kind == "halted" or item.target not in (tag, *self._places(tag)):
                    begins += (STALE_AFTER + 2 * self.loop.sample) * (item.start >= 0)
                if item.kind in _UNREADABLE and begins <= start and end < item.end - 1e-6:
                    return True
        return False

    def withheld(self, link: str, time: float) -> bool:
        """Whether the loop certainly knows that the link's permit is off."""
        since, tag = time - self.loop.sample - self.delay(time, time), f"{link}.permit"
        life = self.life_at(time)
        if tag not in self.tags or not life or since < life.start + self._counted * self._proof:
            return False
        found = self.on(tag, since, time)
        covered = all(x.kind == "withheld" and x.start <= since and time <= x.end for x in found)
        return bool(found) and covered and not self._crowded(tag, since, time)

    def may_be_withheld(self, link: str, start: float, end: float) -> bool:
        """A permit that cannot be read stands as it was last seen."""
        tag = f"{link}.permit"
        if tag not in self.tags:
            return False
        others = [x for x in self.troubles if x.kind in (*_UNREADABLE, *_DELAYING, "hangs")]
        for item in (x for x in self._all if x.target == tag and x.kind == "withheld"):
            seen = self.next_tick(item.end)
            for other in others:
                if other.start <= seen:
                    seen = max(seen, self.next_tick(self.recovery(other) + self._proof))
            for life in self.lives:
                if self._counted and life.start <= seen:
                    seen = max(seen, self.next_tick(life.start + self._proof))
            if item.start <= end and start <= seen:
                return True
        return False

    def obstacle(self, time: float) -> str:
        """Why the loop certainly must not control at this time, if anything."""
        life = self.life_at(time)
        if life is None:
            return ""
        if self.tripped_since(time) is not None:
            return "trip"
        if not self.troubles and not self._inner:
            return ""
        since = time - self.ride - self.delay(time - self.ride, time)
        slow = {self.loop.analyser} & self.tags
        begun = life.start + self._counted * self._proof + self._own_counter * STALE_AFTER
        for tags, start in ((self.tags - slow, since), (slow, since - plants.ANALYSER_INTERVAL)):
            if start >= begun and self.unreadable(start, time, tags):
                return "readings"
        if any(self.withheld(link, time) for link in self.plant.links):
            return "permit"
        earlier = time - self.loop.sample - self.delay(time, time)
        for inner in self._inner if earlier > life.start else ():
            if all(
                inner.obstacle(t) or "auto" not in inner.modes(t) for t in _steps(earlier, time)
            ):
                return "inner loop"
        return ""

    def due_mode(self, time: float) -> str:
        """The mode that the loop must be in, if nothing can stand in its way."""
        asked, life, loop = self.asked(time), self.life_at(time), self.loop
        waits = self._proof + bool(loop.analyser) * plants.ANALYSER_CYCLE
        if not life or time < life.start + waits or len(self.modes(time)) > 1:
            return ""
        cleared = min(ask.earliest for ask in asked)
        by_person = [x.earliest for x in self._orders if "mode" in x.change and x.latest <= time]
        resumed = max([self.lives[0].start, *by_person])
        if any(start <= time and resumed <= end for start, end in self.may_trip):
            return ""
        for item in self.troubles:
            if item.start > time + self._evidence.slack or self._is_harmless(item):
                continue
            over = self.next_tick(self.next_tick(self.recovery(item) + waits))
            is_late = item.start < self.lives[0].start and item.kind in _UNREADABLE
            is_late = is_late and self.unreadable(item.start, item.start, self.tags)
            latches = loop.latch and item.kind != "withheld" and not is_late
            if time < over or (latches and cleared < over):
                return ""
        for inner in self._inner:
            times = _steps(time - 2 * loop.sample - self.delay(time, time), time)
            if any(inner.due_mode(t) != "auto" for t in times):
                return ""
        return str(asked[0].change["mode"])

    @property
    def _proof(self) -> float:
        return _COUNTER_PROOF * self._speed + 2 * self.loop.sample

    def _places(self, tag: str) -> tuple[str, str]:
        link, unit = self.plant.places[tag]
        return link, f"{link}/{unit}"

    def _concerns(self, item: Trouble, wired: set[str], links: set[str]) -> bool:
        if item.kind == "halted":
            return item.target in links and self.plant.links[item.target].counter
        if item.kind == "unacknowledged":  # it holds up a shared line
            return self.plant.places[item.target][0] in links
        return (
            item.target in self.tags | wired
            or item.target == self.loop.name
            or item.target.partition("/")[0] in links
        )

    def _is_harmless(self, item: Trouble) -> bool:
        """It cannot take the loop out of its mode."""
        loop = self.loop
        if item.kind in ("dropped", "forgotten") or (item.kind, item.target[0]) == ("false", "u"):
            return loop.readback == "alarm"
        if item.kind in ("false", "absurd"):
            return loop.law != "batch_target"
        brief = item.end - item.start + 2 * self._evidence.slack < loop.ride_through * loop.sample
        alone = len(self.troubles) == 1 and item.start > self.lives[-1].start + 12
        # A loop that has not yet written does not ride through, but waits.
        taking_over = self._inner or any(
            ask.earliest <= item.end + loop.sample and item.start <= ask.latest + loop.sample
            for ask in self.mode_asks
        )
        ridden = "bad", "uncertain", "out_of_range", "refused", "raises", "diverges"
        return (
            brief
            and alone
            and not taking_over
            and item.kind in ridden
            and item.target != loop.analyser
        )

    def _crowded(self, tag: str, start: float, end: float) -> bool:
        """Whether its request may have found the line taken."""
        link = self.plant.places[tag][0]
        return self.plant.modbus and any(
            item.start <= end
            and start <= self.recovery(item)
            and link in (item.target.partition("/")[0], self.plant.places.get(item.target, "_")[0])
            for item in self._delaying
        )

    def _beyond(self, group: tuple[str, ...], margin: float = 0.0) -> list[Span]:
        spans = [(-math.inf, math.inf)]
        for name in group:
            spans = [
                (max(start, item.start - margin), min(end, item.end + margin))
                for item in self._all
                if (item.kind, item.target) == ("false", name) and item.size > threshold(name)
                for start, end in spans
            ]
        return [(start, end) for start, end in spans if start < end]

    def _shown(self, group: tuple[str, ...], start: float, end: float) -> Iterator[Span]:
        """The parts of the span in which all these tags can be read."""
        for name in group:
            # A trip believes an uncertain value, but Modbus has no way to give one.
            others = self.on(name, start - STALE_AFTER, end)
            others = [x for x in others if x.kind != "uncertain" or self.plant.modbus]
            if len(others) > 1 or self._crowded(name, start, end):
                return
        if self.loop.analyser not in group:
            yield start, end
            return
        cycle = plants.ANALYSER_CYCLE
        for number in range(int(start // cycle), int(end // cycle) + 1):
            yield max(start, number * cycle), min(end, number * cycle + plants.ANALYSER_SHOWS)

    @cached_property
    def _orders(self) -> list[Ask]:
        return [
            Ask(x.given, self.next_tick(x.answered), x.order.change, "person", bool(x.accepted))
            for x in self._evidence.replies
            if x.order.loop == self.loop.name
            and x.accepted is not False
            and self.lives[0].start <= x.given <= self.lives[-1].end
        ]

    def _asks(self) -> list[Ask]:
        failed = self.after_failed_restart
        first = {"mode": "advisory" if failed else self.loop.mode}
        asks = [Ask(-math.inf, -math.inf, first, "restart" if failed else "start"), *self._orders]
        origins = [life.origin for life in self.lives]
        people = [x for x in self._orders if x.change.get("mode") in ("manual", "auto")]
        for at, name, change in self.plant.events:
            if name != self.loop.name:
                continue
            earliest = min(origins) + at - self._evidence.slack
            latest, certain = self.next_tick(max(origins) + at), True
            if "mode" in change:  # on a live plant, it needs a person to have been there first
                if failed and not any(ask.earliest <= latest for ask in people):
                    continue
                fired = [seen for seen, _ in self.must_trip if seen < earliest]
                margin = self.loop.sample + self.delay(-math.inf, math.inf)
                if fired and not any(
                    x.earliest <= latest and x.latest > max(fired) - margin for x in people
                ):
                    continue
                sure = [ask.earliest for ask in people if ask.certain and ask.latest <= earliest]
                since = max([self.lives[0].start, *sure])
                tripped = any(start <= latest and since <= end for start, end in self.may_trip)
                certain = not tripped and (bool(sure) or not failed)
            asks.append(Ask(earliest, latest, change, "event", certain))
        return asks

    def write_troubles(self, tag: str, start: float, end: float) -> list[Trouble]:
        kinds = *WRITE_TROUBLES, *_DELAYING
        return [item for item in self.on(tag, start, end) if item.kind in kinds]

    def law_troubles(self) -> list[Trouble]:
        return [item for item in self.troubles if item.kind in LAW_TROUBLES]


def _steps(start: float, end: float) -> list[float]:
    return [*(start + 0.5 * n for n in range(math.ceil(2 * (end - start)))), end]
