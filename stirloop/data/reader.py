"""Reads a file's rows into a Table, a block at a time."""

import itertools
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stirloop.base.arrays import Array
from stirloop.base.durations import SECONDS_PER
from stirloop.base.errors import InputError, unknown
from stirloop.data import names
from stirloop.data.layout import Layout, Row, find_layout, split_rows
from stirloop.data.lines import open_lines
from stirloop.data.numbers import MARKS, NumberColumn
from stirloop.data.rows import data_rows
from stirloop.data.table import BAD, GOOD, UNCERTAIN, Table, in_file
from stirloop.data.times import TimeAxis
from stirloop.data.timestamps import DATE_ORDERS, TimestampColumn

_SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 1_000_000
_BLOCK_CELLS = 20_000
_OPC_GOOD = "192"
_QUALITY = re.compile(r"[. _]quality$", re.IGNORECASE)


def read_table(
    path: Path,
    *,
    time_column: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Table:
    """The plant data in a CSV file.

    The keywords settle what a file leaves open, and errors name them as command-line options.
    `decimal` is "point" or "comma"; `date_order` is "dmy", "mdy" or "ymd".
    """
    for option, value, choices in (
        ("--time-unit", time_unit, SECONDS_PER),
        ("--decimal", decimal, MARKS),
        ("--date-order", date_order, DATE_ORDERS),
    ):
        if value is not None and value not in choices:
            raise InputError(unknown("value", value, choices), option)
    with in_file(str(path)), open_lines(path) as lines:
        sample = list(_first_lines(lines))
        layout = find_layout(sample, time_column)
        axis = TimeAxis(layout, time_column, time_unit)
        builder = _Builder(str(path), layout, axis)
        every = split_rows(itertools.chain(sample, lines), layout.separator)
        rows = data_rows(every, layout, axis.places[-1], str(path))
        while block := list(itertools.islice(rows, 1 + _BLOCK_CELLS // layout.width)):
            builder.add(block)
        return builder.finish(MARKS.get(decimal or ""), date_order)


def _first_lines(lines: Iterator[str]) -> Iterator[str]:
    count = size = 0
    for line in lines:
        yield line
        count, size = count + bool(line.strip()), size + len(line)
        if count >= _SAMPLE_LINES or size > _SAMPLE_CHARACTERS:
            return


class _Builder:
    def __init__(self, file: str, layout: Layout, axis: TimeAxis) -> None:
        self._file, self._layout, self._axis = file, layout, axis
        self._lines = array("i")
        self._columns = {
            place: NumberColumn(header, names.split_unit(header)[1] or layout.units[place])
            for place, header in enumerate(layout.headers)
            if place not in axis.places
        }
        self._qualities = {
            place: array("b") for place in self._columns if _QUALITY.search(layout.headers[place])
        }

    def add(self, block: Sequence[Row]) -> None:
        lines = [line for line, _ in block]
        columns = list(zip(*(cells for _, cells in block), strict=True))
        self._lines.extend(lines)
        self._axis.add(columns, lines)
        for place, column in self._columns.items():
            column.add(columns[place], lines)
        for place, qualities in self._qualities.items():
            codes = {text: _quality(text) for text in set(columns[place])}
            qualities.extend(map(codes.__getitem__, columns[place]))

    def finish(self, mark: str | None, date_order: str | None) -> Table:
        if not self._lines:
            raise InputError("has no complete rows of data", line=self._layout.header_line)
        layout, clock, usual = self._layout, self._axis.column, self._usual_mark()
        values: dict[int, Array | InputError] = {}
        if isinstance(clock, TimestampColumn):
            seconds = clock.finish(date_order)
        else:
            counts = values[self._axis.places[0]] = clock.finish(mark, usual)
            seconds = self._axis.in_seconds(counts, self._lines, self._file)
        order = self._order(seconds)
        for place, column in self._columns.items():
            try:
                values[place] = column.finish(mark, usual)
            except InputError as error:
                values[place] = InputError(error.problems)
        stamps = InputError("holds timestamps, not a signal", self._axis.header)
        columns = [values.get(place, stamps) for place in range(layout.width)]
        return Table(
            self._file,
            np.round(seconds[order] - seconds[order][0], 9),
            layout.headers,
            tuple(layout.headers[place] for place in self._axis.places),
            layout.units,
            [item if isinstance(item, InputError) else item[order] for item in columns],
            [self._columns[i].word if i in self._columns else None for i in range(layout.width)],
            self._qualities_by_signal(order),
        )

    def _usual_mark(self) -> str | None:
        """The decimal mark that the file shows, for columns that do not show their own."""
        columns = [self._axis.column, *self._columns.values()]
        marks = {mark for item in columns if isinstance(item, NumberColumn) for mark in item.marks}
        if not marks and self._layout.separator == ",":
            quoted = any("," in cell for row in self._layout.sample for cell in row)
            return None if quoted else "."
        return marks.pop() if len(marks) == 1 else None

    def _order(self, seconds: Array) -> slice:
        """The rows from oldest to newest."""
        steps = np.diff(seconds)
        direction = -1 if (steps < 0).sum() > max(1, (steps > 0).sum()) else 1
        if (wrong := np.flatnonzero(steps * direction < 1e-8)).size:
            row = wrong[0]
            if abs(steps[row]) < 1e-8:
                cause = "repeats that of line {}; remove one row, or export with more digits"
            else:
                cause = (
                    "is out of order after line {}; sort the rows, split the file there, "
                    "or if the clocks went back, export in UTC"
                )
            message = "the time " + cause.format(self._lines[row])
            raise InputError(message, self._axis.header, line=self._lines[row + 1])
        return slice(None, None, direction)

    def _qualities_by_signal(self, order: slice) -> dict[int, NDArray[np.int8]]:
        headers = self._layout.headers
        return {
            signal: np.array(qualities, dtype=np.int8)[order]
            for place, qualities in self._qualities.items()
            for signal in names.matching(_QUALITY.sub("", headers[place]), headers)
        }


def _quality(text: str) -> int:
    word = names.tidy(text).lower()
    if word.startswith("bad"):
        return BAD
    return GOOD if word.startswith("good") or word in ("", "ok", _OPC_GOOD) else UNCERTAIN
