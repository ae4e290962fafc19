"""A column of dates and times of day as seconds, whichever order its dates turn out to have."""

import re
from array import array
from collections.abc import Sequence
from datetime import date

import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.logs import log
from stirloop.data.names import tidy
from stirloop.data.numbers import Cell

DATE_ORDERS = ("dmy", "mdy", "ymd")
_DAY = 86400
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH = f"(?:{_MONTHS.replace(' ', '|')})[a-z]*"
_DATE = (
    rf"\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?\.?[- ]?{_MONTH}\.?[- ]?\d{{2,4}}"
    rf"|{_MONTH}\.? \d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"({_DATE})?(?:(?:^|,? |T|_)(\d{{1,4}}):([0-5]\d)(?::([0-5]\d|60))?(?:[.,](\d{{1,12}}))?"
    r" ?([ap]m)? ?(?:(?:utc|gmt)?([-+])(\d\d):?(\d\d)?|(z|utc|gmt|[a-z]{1,3}t))?)?",
    re.IGNORECASE | re.ASCII,
)


def is_timestamp(text: str) -> bool:
    return bool(text and _STAMP.fullmatch(text))


class TimestampColumn:
    """Takes cells a block at a time. `unit` says whether a bare 12:30 counts hours or minutes."""

    def __init__(self, header: str, unit: str) -> None:
        self.header = header
        self._minutes_first = unit.lower().startswith(("min", "mm:ss"))
        self._hours_first = unit.lower().startswith("h")
        self._dates: dict[str, int] = {}
        self._first_cells: list[Cell] = []
        self._date_of_row = array("i")
        self._seconds = array("d")
        self._zone: str | None = None

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        for text, line in zip(cells, lines, strict=True):
            match = _STAMP.fullmatch(text) or _STAMP.fullmatch(tidy(text))
            if not (match and match[0]):
                advice = "write it as 2025-01-31 14:30:00"
                raise Cell(text, line).error(f"is not a date or time; {advice}", self.header)
            day = match[1] or ""
            if day not in self._dates:
                self._dates[day] = len(self._dates)
                self._first_cells.append(Cell(text, line))
            self._date_of_row.append(self._dates[day])
            try:
                self._seconds.append(self._time_of_day(match) if match[2] else 0.0)
            except ValueError as error:
                raise Cell(text, line).error(str(error), self.header) from None

    def _time_of_day(self, match: re.Match[str]) -> float:
        day, first, second, third, fraction, half, sign, ahead, minutes_ahead, zone = match.groups()
        zone = "offset" if sign or zone in ("Z", "UTC", "GMT") else zone or ""
        if self._zone not in (None, zone):
            raise ValueError("is in another time zone than the rows above; export in UTC")
        self._zone = zone
        part = float(f"0.{fraction}") if fraction else 0.0
        if not (day or third or half or self._hours_first):
            if not (fraction or self._minutes_first):
                raise ValueError(
                    "could be hours:minutes or minutes:seconds; give --time-unit h or min"
                )
            return int(first) * 60 + int(second) + part
        hours = int(first)
        if (half and hours > 12) or (day and hours > 24) or (fraction and not third):
            raise ValueError("is not a time of day")
        if half:
            hours = hours % 12 + (12 if half.lower() == "pm" else 0)
        offset = int(sign + "1") * (int(ahead) * 60 + int(minutes_ahead or 0)) if sign else 0
        return (hours * 60 + int(second) - offset) * 60 + int(third or 0) + part

    def finish(self, date_order: str | None) -> Array:
        seconds = np.array(self._seconds)
        if list(self._dates) == [""]:
            midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY / 2)
            return seconds + _DAY * midnights if seconds.max() < _DAY else seconds
        seconds += _DAY * self._days(date_order)[np.array(self._date_of_row)]
        steps = np.abs(np.diff(seconds))
        usual = np.median(steps) if len(steps) else 0.0
        if not self._zone and usual < 1800 and (np.abs(steps - usual - 3600) <= usual / 2).any():
            log.warning("an hour is missing; if the clocks went forward then, export in UTC")
        return seconds

    def _days(self, date_order: str | None) -> Array:
        """Days from the first date. An order is needed only where it changes them."""
        orders = [date_order] if date_order else list(DATE_ORDERS)
        days: dict[str, list[int]] = {order: [] for order in orders}
        for text, cell in zip(self._dates, self._first_cells, strict=True):
            for order in list(days):
                try:
                    days[order].append(_ordinal(text, order, chosen=bool(date_order)))
                except ValueError:
                    del days[order]
            if not days:
                order = f"the order {date_order}" if date_order else "the order of the rows above"
                raise cell.error(f"has no valid date in {order}", self.header)
        elapsed = [np.array(found, dtype=float) - found[0] for found in days.values()]
        differs = np.flatnonzero(np.ptp(elapsed, axis=0))
        if differs.size:
            advice = "give --date-order " + " or ".join(days)
            cell = self._first_cells[differs[0]]
            raise cell.error(f"can be read as more than one date; {advice}", self.header)
        return np.array(elapsed[0])


def _ordinal(text: str, order: str, *, chosen: bool) -> int:
    fields = re.findall(r"\d+", text)
    if named := re.search(_MONTH, text.lower()):
        fields.insert(1, str(_MONTHS.split().index(named[0][:3]) + 1))
        order = "dmy"
    elif fields and len(fields[0]) == 4:
        order = "ymd"
    elif "." in text and not chosen:
        order = "dmy"
    parts = dict(zip(order, fields, strict=True))
    year = int(parts["y"]) + (2000 if len(parts["y"]) == 2 else 0)
    if len(parts["y"]) not in (2, 4):
        raise ValueError("a year has two or four digits")
    return date(year, int(parts["m"]), int(parts["d"])).toordinal()
