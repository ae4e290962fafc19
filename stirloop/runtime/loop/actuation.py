"""What a loop's inputs really are: commanded, acknowledged and read back."""

import math
from collections.abc import Collection, Mapping, Sequence

from stirloop.controllers.limits import Limiter
from stirloop.controllers.settings import InputSettings
from stirloop.drivers.interface import Demand, Outcome, Written
from stirloop.runtime.loop.alarms import Alarm, Consequence, Journal, Kind
from stirloop.runtime.loop.decision import Delivery
from stirloop.runtime.loop.settings import FaultPolicy

_DEFAULT_TOLERANCE = 0.02
# A readback that closes this share of its gap in a sample is an actuator on its way.
_CLOSING = 0.02
# One write can be lost. When the next has no effect either, the plant is not listening.
_IGNORED_AFTER = 2
# Rounding by less than this share of a value, as to a 32-bit float, cannot stall a law.
_FINE = 1e-6
_APPLIED = Outcome.APPLIED


class Actuation:
    """While the readback agrees with what was acknowledged, the laws are told their own command.

    A small bias in the readback would otherwise become an offset. And what rounding or a deadband
    holds back is then a disturbance to them, which any integral action works off. When the
    readback disagrees, it counts.
    """

    def __init__(
        self,
        inputs: Mapping[str, InputSettings],
        limiter: Limiter,
        plausible: Sequence[tuple[float, float]],
        policy: FaultPolicy,
        journal: Journal,
    ) -> None:
        self._names, self._plausible = tuple(inputs), plausible
        self._limiter, self._patience, self._journal = limiter, policy.ride_through, journal
        self._if_stuck = Consequence.FAULT if policy.readback == "fault" else Consequence.NONE
        self.tolerances = [
            item.tolerance or _DEFAULT_TOLERANCE * limits.span
            for item, limits in zip(inputs.values(), limiter.limits, strict=True)
        ]
        self._cascaded = [item.cascade is not None for item in inputs.values()]
        count = len(inputs)
        self.acknowledged = [math.nan] * count
        """From the last tick on; the readback where nothing was."""
        self.in_force = self.acknowledged
        """The same, or the readback of an input that ignores what is written."""
        self.commands = [math.nan] * count
        """Sent at the last tick; NaN if nothing was."""
        self.outcomes: list[float] = [math.nan] * count
        self.troubled = False
        """A write has failed, or a readback disagrees."""
        self.fault: Alarm | None = None
        self.overridden = False
        """The plant moved an input while the loop was held up or cut off, as a watchdog does."""
        self.out_of_range: dict[str, float] = {}
        """The inputs that the plant has far outside their limits, and what they read."""
        self._readbacks = self._acted = [math.nan] * count
        self._failed_run = 0
        self._failure: Alarm | None = None
        self._stuck: dict[int, Alarm] = {}
        self._stuck_runs = [0] * count
        self._lost: set[int] = set()

    @property
    def is_failing(self) -> bool:
        return self._failure is not None

    def forgive(self) -> None:
        """Give failing writes a fresh ride-through."""
        self._failed_run = min(self._failed_run, 1)
        self._judge()

    def since_last_tick(
        self, readbacks: list[float], missed: int, distrusted: Collection[int] = ()
    ) -> list[float]:
        """The inputs that acted since the last tick, now that their readbacks are known."""
        before, self._readbacks = self._readbacks, readbacks
        acted, previous = list(self.acknowledged), list(self._limiter.previous)
        self.overridden = False
        for index, readback in enumerate(readbacks):
            held, written = acted[index], self.outcomes[index] == _APPLIED
            if (
                written
                and held != previous[index]
                and abs(held - previous[index]) > _FINE * abs(held)
            ):
                acted[index] = previous[index]
            if readback != readback:
                continue
            low, high = self._plausible[index]
            if self.out_of_range or not low <= readback <= high:
                self._watch_range(index, readback)
            if not written:
                self._follow(index, readback, acted, previous)
            elif (gap := abs(readback - held)) > self.tolerances[index]:
                acted[index] = readback
                stuck = self._is_stuck(index, gap, before[index])
                if missed > self._patience:
                    previous[index], self.overridden = readback, True
                elif stuck and self._limiter.limits[index].step == math.inf:
                    previous[index] = readback
                continue
            if self._stuck_runs[index] and not self.outcomes[index] > _APPLIED:
                self._agree(index)
        for index in distrusted:
            if index < len(acted):
                written = self.outcomes[index] == _APPLIED
                acted[index] = self.acknowledged[index] if written else self._acted[index]
        self._limiter.previous, self._acted = previous, acted
        return acted

    def deliveries(self) -> list[Delivery]:
        found = []
        for index, (command, outcome) in enumerate(zip(self.commands, self.outcomes, strict=True)):
            safe = self._limiter.limits[index].safe
            held = self.acknowledged[index] if outcome == _APPLIED else safe
            agrees = (
                held is not None and abs(self._readbacks[index] - held) <= self.tolerances[index]
            )
            if agrees and (command == safe or math.isnan(command)):
                found.append(Delivery.SAFE)
            elif outcome > _APPLIED:
                found.append(Delivery.FAILED)
            else:
                found.append(Delivery.IGNORED if self._is_ignored(index) else Delivery.ACCEPTED)
        return found

    def demands(self, commands: list[float], urgent: bool) -> list[Demand]:
        """NaN stands for an input that is not to be written."""
        demands = []
        for index, value in enumerate(commands):
            if value == value:
                limits, forced = self._limiter.limits[index], urgent or index in self._lost
                demands.append(Demand(self._names[index], value, limits[0], limits[1], forced))
        return demands

    def conclude(self, commands: list[float], results: Sequence[Written]) -> None:
        """Take in the outcomes of `demands(commands)`."""
        held, previous, outcomes = list(self.acknowledged), list(self._limiter.previous), []
        remaining, trouble, culprit = iter(results), "", ""
        for index, command in enumerate(commands):
            written = next(remaining) if command == command else None
            outcomes.append(written[0] if written else math.nan)
            if written and written[0] is _APPLIED:
                held[index], previous[index] = written[2], command
                continue
            if not math.isnan(self._readbacks[index]):
                held[index] = self._readbacks[index]
            if written and not trouble:
                culprit = self._names[index]
                result = "was refused" if written.outcome is Outcome.REFUSED else "got no reply"
                trouble = f"the write of {culprit} {result}: {written.reason}"
        self.acknowledged = self.in_force = held
        self.commands, self.outcomes, self._limiter.previous = commands, outcomes, previous
        if trouble or self.troubled:
            self._failed_run = self._failed_run + 1 if trouble else 0
            self._failure = self._journal.alarm(
                Kind.WRITE, trouble, culprit, Consequence.FAULT, "write"
            )
            self.in_force = [
                readback if self._is_ignored(index) and readback == readback else held[index]
                for index, readback in enumerate(self._readbacks)
            ]
            self._judge()

    def sides(self) -> list[float]:
        """For each input, -1 if its command is on the lower limit, 1 on the upper, otherwise 0."""
        limits = self._limiter.limits
        return [(x >= limits[i][1]) - (x <= limits[i][0]) for i, x in enumerate(self.commands)]

    def _follow(self, index: int, readback: float, acted: list[float], last: list[float]) -> None:
        """Take up the readback of an input that was not written, or not acknowledged."""
        command = self.commands[index]
        if command == command:
            if self._names[index] in self.out_of_range and abs(readback - last[index]) > 0:
                return  # with the write in doubt too, a rate limit would keep a false value
            gap = min(abs(readback - command), abs(readback - last[index]))
            self.overridden = self.overridden or gap > self.tolerances[index]
        last[index] = readback
        # An input that the plant moves itself is taken to have held its last reading.
        if command == command or math.isnan(acted[index]):
            acted[index] = readback

    def _watch_range(self, index: int, readback: float) -> None:
        name, limits, text = self._names[index], self._limiter.limits[index], ""
        low, high = self._plausible[index]
        # Limits that were widened during the run count too.
        if min(low, limits.low) <= readback <= max(high, limits.high):
            self.out_of_range.pop(name, None)
        else:
            self.out_of_range[name] = readback
            text = (
                f"{name} reads {readback:.6g}, far outside its limits {limits.low:g} to "
                f"{limits.high:g}; check its tag's scale and offset"
            )
        self._journal.alarm(Kind.RANGE, text, name)

    def _is_ignored(self, index: int) -> bool:
        return self._stuck_runs[index] >= _IGNORED_AFTER and not self._cascaded[index]

    def _is_stuck(self, index: int, gap: float, last_readback: float) -> bool:
        held = self.acknowledged[index]
        if abs(last_readback - held) - gap > _CLOSING * gap:
            self._stuck_runs[index] = max(self._stuck_runs[index] - 1, 1)
            self._lost.discard(index)
        else:
            self._stuck_runs[index] += 1
            self._lost.add(index)
        stuck = self._stuck_runs[index] > self._patience
        if stuck and not self._cascaded[index]:  # an inner loop on its limit is nothing abnormal
            name = self._names[index]
            text = f"{name} reads back {self._readbacks[index]:.6g}, but {held:.6g} was written"
            if alarm := self._journal.alarm(Kind.READBACK, text, name, self._if_stuck):
                self._stuck[index] = alarm
        self._judge()
        return stuck

    def _agree(self, index: int) -> None:
        self._stuck_runs[index] = 0
        self._stuck.pop(index, None)
        self._lost.discard(index)
        self._journal.alarm(Kind.READBACK, "", self._names[index])
        self._judge()

    def _judge(self) -> None:
        self.troubled = self.is_failing or any(self._stuck_runs)
        self.fault = self._failure if self._failed_run > self._patience else None
        if self._if_stuck is Consequence.FAULT:
            self.fault = self.fault or next(iter(self._stuck.values()), None)
