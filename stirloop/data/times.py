"""The time axis: which columns hold it, and its values in seconds."""

from collections.abc import Sequence

import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.durations import SECONDS_PER
from stirloop.base.errors import InputError
from stirloop.base.logs import log
from stirloop.data import names
from stirloop.data.layout import Layout
from stirloop.data.numbers import NumberColumn
from stirloop.data.timestamps import TimestampColumn, is_timestamp

_UNIT_ADVICE = "give --time-unit ms, s, min, h or d"
_LONGEST_S = 1e12


class TimeAxis:
    """Elapsed time, or timestamps in one column, or a column of dates beside one of times."""

    def __init__(self, layout: Layout, name: str | None, unit: str | None) -> None:
        self.places = _with_partner(layout, _place(layout, name))
        place = self.places[-1]
        self.header = layout.headers[place]
        stated = names.split_time_unit(self.header)[1] or layout.units[place].strip("-")
        self._unit = unit or stated
        kind = TimestampColumn if _holds_timestamps(layout, place) else NumberColumn
        self.column = kind(self.header, self._unit)

    def add(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        parts = [columns[place] for place in self.places]
        self.column.add(list(map(" ".join, zip(*parts, strict=True))), lines)

    def in_seconds(self, values: Array, lines: Sequence[int], file: str) -> Array:
        """A column of plain numbers as seconds from the first."""
        if (missing := np.flatnonzero(np.isnan(values))).size:
            message = "the row has no time; fill it in or remove the row"
            raise InputError(message, self.header, line=lines[missing[0]])
        if np.abs(values).max() > _LONGEST_S * 1e7:
            raise InputError("is too large to be a time", self.header)
        unit = self._unit.lower().rstrip(".")
        if unit and unit not in SECONDS_PER:
            raise InputError(f"{self._unit!r} is not a unit of time; {_UNIT_ADVICE}", self.header)
        if not unit:
            self._refuse_other_counts(values, lines[0])
            log.info(
                "no unit is given for time, so it is read as seconds (see --time-unit)", file=file
            )
        return (values - float(values[0])) * SECONDS_PER[unit or "s"]

    def _refuse_other_counts(self, values: Array, line: int) -> None:
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 1.0
        is_date = any(word in self.header.lower() for word in ("dat", "stamp"))
        if 30_000 < values[0] < 70_000 and (step < 0.05 or is_date):
            doubt = "could be a spreadsheet's date, in days; give --time-unit d, or s"
        elif values[0] > 1e11:
            doubt = "could be milliseconds since 1970; give --time-unit ms, us or s"
        else:
            return
        raise InputError(f"{values[0]:.15g} {doubt}", self.header, line=line)


def _holds_timestamps(layout: Layout, place: int) -> bool:
    return any(is_timestamp(cells[place]) for cells in layout.sample[:5])


def _place(layout: Layout, name: str | None) -> int:
    if name:
        return names.find(name, layout.headers)
    headers = layout.headers
    places = range(len(headers))
    named = [i for i in places if names.means_time(headers[i])]
    stamped = [i for i in places if _holds_timestamps(layout, i)]
    units = [(names.split_time_unit(headers[i])[1] or layout.units[i]).lower() for i in places]
    # A lone t may be a temperature in a file whose names are all in lower case.
    found = [i for i in named if headers[i] != "t"] or stamped or named
    found = found or [i for i in places[:1] if units[i] in SECONDS_PER]
    if not found:
        choices = ", ".join(header for header in headers[:30] if header)
        message = f"no column is named as time; give --time-column with one of {choices}"
        raise InputError(message, line=layout.header_line)
    clocks = [i for i in found if i in stamped and any(":" in row[i] for row in layout.sample[:5])]
    counts = [i for i in found if i not in stamped]
    for rivals in (counts, clocks):
        if any(len({row[i] for i in rivals}) > 1 for row in layout.sample):
            choices = " or ".join(f"{headers[i]!r} (column {i + 1})" for i in rivals[:10])
            message = (
                f"time could be {choices}; give --time-column, or if each signal has "
                "its own times, export them all at the same times"
            )
            raise InputError(message, line=layout.header_line)
    return (counts or clocks or found)[0]


def _with_partner(layout: Layout, place: int) -> tuple[int, ...]:
    """A bare date and a bare time of day in neighbouring columns belong together."""
    row = layout.sample[0]
    for pair in ((place - 1, place), (place, place + 1), (place + 1, place), (place, place - 1)):
        if all(0 <= i < layout.width and is_timestamp(row[i]) for i in pair):
            day, clock = (row[i] for i in pair)
            if ":" not in day and is_timestamp(f"{day} {clock}"):
                return pair
    return (place,)
