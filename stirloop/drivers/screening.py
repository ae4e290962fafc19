"""Judging a reading's quality: NAMUR NE 43, the valid range and staleness."""

import math

from stirloop.drivers.interface import Quality, Reading, bad
from stirloop.drivers.tags import Tag

_MEASURING_MA = 3.8, 20.5
_FAILURE_MA = 3.6, 21.0


class Screen:
    """Turns one tag's raw readings into scaled ones with an honest quality."""

    def __init__(self, tag: Tag) -> None:
        self._tag = tag
        self._last_value = math.nan
        self._changed_at = 0.0

    def scale(self, raw: Reading, time: float, arrival: float) -> Reading:
        """`time` is the tick's. NE 43 is judged on the raw value, before scaling hides it."""
        if raw.quality is Quality.BAD:
            return bad(raw.reason, arrival)
        quality, reason = raw.quality, raw.reason
        if self._tag.namur and math.isfinite(raw.value):
            low, high = self._tag.namur
            current = round(4 + 16 * (raw.value - low) / (high - low), 5)
            if not _FAILURE_MA[0] < current < _FAILURE_MA[1]:
                return bad("the transmitter signals a failure (NAMUR NE 43)", arrival)
            if not _MEASURING_MA[0] <= current <= _MEASURING_MA[1]:
                quality, reason = Quality.UNCERTAIN, "outside the measuring range (NAMUR NE 43)"
        return self.judge(Reading(self._tag.to_value(raw.value), quality, reason, arrival), time)

    def judge(self, reading: Reading, time: float) -> Reading:
        """Check a reading that is already in process units."""
        tag, value = self._tag, reading.value
        if not math.isfinite(value):
            return bad(reading.reason or "not a finite number", reading.time)
        if tag.valid and not tag.valid[0] <= value <= tag.valid[1]:
            return bad(f"outside the valid range {list(tag.valid)}", reading.time)
        if value != self._last_value:
            self._last_value, self._changed_at = value, time
        elif tag.stale_after and time - self._changed_at >= tag.stale_after:
            return bad(f"stale: unchanged for {tag.stale_after:g} s", reading.time)
        return reading
