"""What a loop's inputs really are: commanded, acknowledged and read back."""

import math
from collections.abc import Mapping, Sequence

from stirloop.controllers.limits import Limiter
from stirloop.controllers.settings import InputSettings
from stirloop.drivers.interface import Demand, Outcome, Written
from stirloop.runtime.loop.alarms import Journal

_DEFAULT_TOLERANCE = 0.02
# A readback that closes this share of its gap in a sample is an actuator on its way.
_CLOSING = 0.02


class Actuation:
    """The acknowledged value counts as applied while the readback agrees with it, since a small
    bias in the readback would otherwise become an offset. When it does not, the readback counts.
    """

    def __init__(
        self,
        inputs: Mapping[str, InputSettings],
        limiter: Limiter,
        plausible: Sequence[tuple[float, float]],
        patience: int,
        journal: Journal,
    ) -> None:
        self._names, self._plausible = tuple(inputs), plausible
        self._limiter, self._patience, self._journal = limiter, patience, journal
        self._tolerances = [
            item.tolerance or _DEFAULT_TOLERANCE * limits.span
            for item, limits in zip(inputs.values(), limiter.limits, strict=True)
        ]
        self._cascaded = [item.cascade is not None for item in inputs.values()]
        count = len(inputs)
        self.applied = [math.nan] * count
        """In force from the last tick on."""
        self.commands = [math.nan] * count
        """Sent at the last tick; NaN if nothing was."""
        self.outcomes: list[float] = [math.nan] * count
        self.failed_run = 0
        """Ticks in a row at which a write was refused or unknown."""
        self.write_trouble = ""
        self.readback_trouble = ""
        self.overridden = False
        """The plant moved an input while the loop was held up or cut off, as a watchdog does."""
        self.astray: dict[str, float] = {}
        """The inputs that the plant has far outside their limits, and what they read."""
        self._readbacks = [math.nan] * count
        self._stuck: dict[int, str] = {}
        self._stuck_runs = [0] * count

    def since_last_tick(self, readbacks: list[float], missed: int) -> list[float]:
        """The inputs that acted since the last tick, now that their readbacks are known."""
        before, self._readbacks = self._readbacks, readbacks
        acted, previous = list(self.applied), list(self._limiter.previous)
        self.overridden = False
        for index, readback in enumerate(readbacks):
            if readback != readback:
                continue
            low, high = self._plausible[index]
            if self.astray or not low <= readback <= high:
                self._watch_range(index, readback)
            if self.outcomes[index] == Outcome.APPLIED:
                gap = abs(readback - acted[index])
                if gap > self._tolerances[index]:
                    acted[index] = readback
                    stuck = self._is_stuck(index, gap, before[index])
                    if missed > self._patience:
                        previous[index], self.overridden = readback, True
                    elif stuck and self._limiter.limits[index].step == math.inf:
                        previous[index] = readback
                    continue
            else:
                command = self.commands[index]
                if command == command:  # it was sent, and not acknowledged
                    gap = min(abs(readback - command), abs(readback - previous[index]))
                    self.overridden = self.overridden or gap > self._tolerances[index]
                previous[index] = readback
                # An input that the plant moves itself is taken to have held its last reading.
                if command == command or math.isnan(acted[index]):
                    acted[index] = readback
            if self._stuck_runs[index]:
                self._agree(index)
        self._limiter.previous = previous
        return acted

    def demands(self, commands: list[float], urgent: bool) -> list[Demand]:
        """NaN stands for an input that is not to be written."""
        return [
            Demand(name, value, limits[0], limits[1], urgent)
            for name, value, limits in zip(self._names, commands, self._limiter.limits, strict=True)
            if value == value
        ]

    def conclude(self, commands: list[float], results: Sequence[Written]) -> None:
        """Take in the outcomes of `demands(commands)`."""
        applied, previous, outcomes = list(self.applied), list(self._limiter.previous), []
        remaining, trouble = iter(results), ""
        for index, command in enumerate(commands):
            written = next(remaining) if command == command else None
            outcomes.append(written[0] if written else math.nan)
            if written and written[0] is Outcome.APPLIED:
                applied[index], previous[index] = written[2], command
                continue
            if not math.isnan(self._readbacks[index]):
                applied[index] = self._readbacks[index]
            if written and not trouble:
                result = "was refused" if written.outcome is Outcome.REFUSED else "got no reply"
                trouble = f"the write of {self._names[index]} {result}: {written.reason}"
        self.applied, self.commands, self.outcomes = applied, commands, outcomes
        self._limiter.previous = previous
        if trouble or self.failed_run:
            self.failed_run = self.failed_run + 1 if trouble else 0
            self.write_trouble = trouble
            self._journal.alarm("write", trouble)

    def sides(self) -> list[float]:
        """For each input, -1 if its command is on the lower limit, 1 on the upper, otherwise 0."""
        return [
            (value >= limits[1]) - (value <= limits[0])
            for value, limits in zip(self.commands, self._limiter.limits, strict=True)
        ]

    def _watch_range(self, index: int, readback: float) -> None:
        name, limits, text = self._names[index], self._limiter.limits[index], ""
        low, high = self._plausible[index]
        # Limits that were widened during the run count too.
        if min(low, limits.low) <= readback <= max(high, limits.high):
            self.astray.pop(name, None)
        else:
            self.astray[name] = readback
            text = (
                f"{name} reads {readback:.6g}, far outside its limits {limits.low:g} to "
                f"{limits.high:g}; check its tag's scale and offset"
            )
        self._journal.alarm(f"range.{name}", text)

    def _is_stuck(self, index: int, gap: float, last_readback: float) -> bool:
        if abs(last_readback - self.applied[index]) - gap > _CLOSING * gap:
            self._stuck_runs[index] = max(self._stuck_runs[index] - 1, 1)
        else:
            self._stuck_runs[index] += 1
        stuck = self._stuck_runs[index] > self._patience
        if stuck and not self._cascaded[index]:  # an inner loop on its limit is nothing abnormal
            name, readback = self._names[index], self._readbacks[index]
            text = f"{name} reads back {readback:.6g}, but {self.applied[index]:.6g} was written"
            self._stuck[index] = self.readback_trouble = text
            self._journal.alarm(f"readback.{name}", text)
        return stuck

    def _agree(self, index: int) -> None:
        self._stuck_runs[index] = 0
        self._stuck.pop(index, None)
        self.readback_trouble = next(iter(self._stuck.values()), "")
        self._journal.alarm(f"readback.{self._names[index]}", "")
