"""What a loop makes of its readings: which it may use, and for how long some have been bad."""

import math
from collections.abc import Collection, Mapping, Sequence

from stirloop.drivers.interface import Quality, Reading
from stirloop.runtime.loop.alarms import Journal


class Sensing:
    """A signal with an `interval` may be bad for that long before it counts."""

    def __init__(
        self,
        signals: Sequence[str],
        essential: Collection[str],
        intervals: Mapping[str, float],
        accept_uncertain: bool,
        journal: Journal,
    ) -> None:
        self._signals, self._essential, self._intervals = signals, essential, intervals
        self._worst = Quality.UNCERTAIN if accept_uncertain else Quality.GOOD
        self._journal = journal
        self._bad_since: dict[str, float] = {}
        self.ready = False
        """Whether every essential signal has been good at one tick."""
        self.bad_run = 0
        """Samples in a row, skipped ones included, with an essential signal bad."""
        self.trouble = ""

    def accept(self, readings: list[Reading], time: float, missed: int) -> list[float]:
        """The values, with NaN in place of each that must not be used."""
        worst = self._worst
        values = [reading[0] if reading[1] <= worst else math.nan for reading in readings]
        if math.isfinite(sum(values)) and not self._bad_since:
            self.ready = True
            return values
        values = [value if math.isfinite(value) else math.nan for value in values]
        self.trouble = ""
        for name, reading, value in zip(self._signals, readings, values, strict=True):
            text = ""
            if not math.isnan(value):
                self._bad_since.pop(name, None)
            elif time - self._bad_since.setdefault(name, time) >= self._intervals.get(name, 0.0):
                quality = "uncertain" if reading.quality is Quality.UNCERTAIN else "bad"
                text = f"{name} is {quality}" + (f": {reading.reason}" if reading.reason else "")
            self._journal.alarm(f"reading.{name}", text)
            if name in self._essential:
                self.trouble = self.trouble or text
        self.bad_run = self.bad_run + 1 + missed if self.trouble else 0
        self.ready = self.ready or not any(name in self._essential for name in self._bad_since)
        return values
