"""Tells rows of data from comments and footers, and refuses rows that do not fit the header."""

import re
from collections.abc import Iterable, Iterator

from stirloop.base.errors import InputError
from stirloop.base.logs import log
from stirloop.data.layout import Layout, Row

_FOOTER_ROWS = 20
_DIGIT = re.compile(r"\d")


def data_rows(rows: Iterable[Row], layout: Layout, time_place: int, file: str) -> Iterator[Row]:
    """Rows of the header's width. Totals, or a last row cut short, are left out with a warning."""
    width, previous = layout.width, layout.last_line_above_data
    footer: list[Row] = []
    for line, cells in rows:
        if line <= previous:
            continue
        if line > previous + 1:
            _refuse_swallowed_rows(line, cells, layout)
        previous = line
        if cells[0].startswith(("# ", "```")):
            continue
        has_time = time_place < len(cells) and _DIGIT.search(cells[time_place])
        if footer and (has_time or len(footer) > _FOOTER_ROWS):
            raise _row_error(*footer[0], layout, time_place)
        if not has_time or len(cells) < width:
            footer.append((line, cells))
        elif len(cells) > width and "".join(cells[width:]).strip():
            raise _row_error(line, cells, layout, time_place)
        else:
            yield line, cells[:width]
    if footer:
        log.warning("the incomplete rows at the end are left out", file=file, line=footer[0][0])


def _refuse_swallowed_rows(line: int, cells: list[str], layout: Layout) -> None:
    """A quoted cell may have line breaks, but not whole rows of data."""
    for cell in cells:
        inner = cell.splitlines()[1:]
        if any(t.count(layout.separator) >= layout.width - 1 and _DIGIT.search(t) for t in inner):
            message = "a quote is not closed, so the rows below would be lost; close or remove it"
            raise InputError(message, line=line - len(inner))


def _row_error(line: int, cells: list[str], layout: Layout, time_place: int) -> InputError:
    if len(cells) >= layout.width and not _DIGIT.search(cells[time_place]):
        message = f"{cells[time_place][:60]!r} is not a time; fill it in or remove the row"
        return InputError(message, layout.headers[time_place], line=line)
    advice = "give every column a name and every row a cell for each"
    if len(cells) > layout.width and layout.separator == ",":
        advice += ", or if numbers have commas in them, save with semicolons between the cells"
    message = f"the row has {len(cells)} cells and the header names {layout.width}; {advice}"
    return InputError(message, line=line)
