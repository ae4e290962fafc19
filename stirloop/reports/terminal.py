"""A report as text for a terminal or a pipe."""

from collections.abc import Iterable

import rich.table
from rich import box
from rich.console import Console

from stirloop.reports.sections import Bullets, Code, Heading, Section, Table, Text, cell


def as_text(sections: Iterable[Section], width: int) -> str:
    """Tables are folded to the `width`, and sentences never."""
    console, blocks = Console(markup=False, highlight=False, emoji=False, width=width), []
    for section in sections:
        with console.capture() as captured:
            match section:
                case Heading(text) | Code(text):
                    console.print(text, soft_wrap=True)
                case Text(lines):
                    console.print("\n".join(lines), soft_wrap=True)
                case Bullets(lead, items):
                    console.print("\n- ".join([lead, *items]), soft_wrap=True)
                case Table():
                    console.print(grid(section))
        blocks.append("\n".join(map(str.rstrip, captured.get().rstrip().split("\n"))))
    return "\n\n".join(filter(None, blocks))


def grid(table: Table) -> rich.table.Table:
    result = rich.table.Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in table.header:
        result.add_column(title, overflow="fold")
    for row in table.rows:
        result.add_row(*map(cell, row))
    return result
