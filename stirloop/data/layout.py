"""Finds, from a file's first lines, its separator, its header and where its data start."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from stirloop.base import capacity
from stirloop.base.durations import SECONDS_PER
from stirloop.base.errors import InputError
from stirloop.data import names
from stirloop.data.numbers import values_by_mark
from stirloop.data.timestamps import is_timestamp

Row = tuple[int, list[str]]
"""The number of a row's last line, and its cells."""

# A comma comes last: it is also a decimal mark between the others.
_SEPARATORS = "\t;|,"
_HEADER_ROWS = 5
_USUAL_UNITS = frozenset({"%", "°c", "degc", "deg c", "°f", "degf", "-", *SECONDS_PER})


@dataclass(frozen=True)
class Layout:
    separator: str
    headers: tuple[str, ...]
    units: tuple[str, ...]
    """From the row of units, where there is one."""
    header_line: int
    last_line_above_data: int
    width: int
    """The number of cells that a row of data must have."""
    sample: list[list[str]]
    """The first rows of data."""


def split_rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are not blank."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if (cells and cells[0].strip()) or "".join(cells).strip():
                yield reader.line_num, cells
    except csv.Error as error:
        message = f"is not CSV: {error}; look for a quote that is never closed"
        raise InputError(message, line=reader.line_num) from None


def find_layout(lines: Sequence[str], time_column: str | None) -> Layout:
    separator, rows = _split(lines)
    values = [[_is_value(cell) for cell in cells] for _, cells in rows]
    numeric = [flags for flags in values if any(flags)]
    width = Counter(map(len, numeric[len(numeric) // 2 :])).most_common(1)[0][0]
    capacity.require_at_most(width, capacity.TAGS, "columns")
    # The time column is the one that is never empty.
    fullest = Counter(i for flags in numeric for i, flag in enumerate(flags) if flag)
    anchor = fullest.most_common(1)[0][0]

    def is_data(cells: list[str], flags: list[bool]) -> bool:
        filled = sum(map(bool, cells))
        is_detail = bool(cells[0]) and not flags[0] and filled <= 2  # such as "Interval,10"
        has_values = sum(flags) > 1 or (any(flags[anchor : anchor + 1]) and len(cells) > 1)
        return has_values and not is_detail and not any(map(names.means_time, cells))

    first = next((i for i, row in enumerate(rows) if is_data(row[1], values[i])), None)
    if first is None:
        raise InputError("has no rows of data below a header")
    above = [row for row in rows[:first] if len(row[1]) > 1][-_HEADER_ROWS:]
    if not above:
        message = "has no header; add a first line that names the columns, such as time,T,F"
        raise InputError(message, line=rows[first][0])
    place = _header_place(above, time_column)
    line, headers = above[place]
    # A row with a time is data, however few of its other cells hold values.
    times = {0, *(i for i, header in enumerate(headers) if names.means_time(header))}
    times.update(names.matching(time_column, headers) if time_column else ())
    first = next(
        i
        for i, (number, _) in enumerate(rows)
        if i == first or (number > line and any(any(values[i][t : t + 1]) for t in times))
    )
    below = [cells for number, cells in above if line < number < rows[first][0]]
    units = next(filter(_is_units, below), below[-1] if below else [])
    headers = [headers[0].lstrip("# "), *headers[1:]]
    named = max((i + 1 for i, header in enumerate(headers) if header), default=1)
    return Layout(
        separator=separator,
        headers=tuple(headers[:named]),
        units=tuple(names.split_unit(unit)[1] or unit for unit in [*units, *[""] * named][:named]),
        header_line=line,
        last_line_above_data=rows[first - 1][0],
        width=named,
        sample=[[*cells, *[""] * (named - len(cells))] for _, cells in rows[first:]],
    )


def _split(lines: Sequence[str]) -> tuple[str, list[Row]]:
    """The separator that sets values apart in most rows, and the tidy rows that it gives."""
    split = {
        separator: [(n, list(map(names.tidy, cells))) for n, cells in split_rows(lines, separator)]
        for separator in _SEPARATORS
        if any(separator in line for line in lines)
    }
    scores = {
        separator: sum(len(cells) > 1 and any(map(_is_value, cells)) for _, cells in rows)
        for separator, rows in split.items()
    }
    best = max(scores.values(), default=0)
    if not best:
        raise InputError(
            "has no rows of data; it needs a header, then rows of a time and values, "
            "separated by commas, semicolons or tabs"
        )
    separator = next(separator for separator, score in scores.items() if score > best / 2)
    return separator, split[separator]


def _is_value(cell: str) -> bool:
    return is_timestamp(cell) or bool(values_by_mark(cell))


def _is_units(cells: Sequence[str]) -> bool:
    parts = [names.split_unit(cell) for cell in cells if cell]
    usual = sum(not name or name.lower() in _USUAL_UNITS for name, _ in parts)
    return usual > 0 and 2 * usual >= len(parts)


def _header_place(rows: Sequence[Row], time_column: str | None) -> int:
    """The last row that names the time column, or else the last that is not a row of units."""

    def rank(place: int) -> tuple[bool, bool, int]:
        cells = rows[place][1]
        if time_column:
            has_time = bool(names.matching(time_column, cells))
        else:
            has_time = any(names.means_time(cell.lstrip("# ")) for cell in cells)
        is_names = sum(bool(cell) and not _is_value(cell) for cell in cells) > 1
        return has_time and is_names, not _is_units(cells), place

    return max(range(len(rows)), key=rank)
