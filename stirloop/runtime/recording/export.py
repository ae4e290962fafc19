"""A loop's rows as CSV."""

import csv
from pathlib import Path

from stirloop.base.files import create_text
from stirloop.runtime.recording.reader import Store, labelled

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def export_csv(store: Store, path: Path, loop: str | None) -> int:
    """Numbers keep every digit. Returns the number of rows."""
    loop = store.choose_loop(loop)
    columns = [item for item in enumerate(store.layouts[loop].columns) if item[1].exported]
    rows = 0
    with create_text(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(spreadsheet_safe(column.name) for _, column in columns)
        for block in store.blocks(loop):
            cells = [
                labelled(block[:, place], tuple(map(spreadsheet_safe, column.labels))).tolist()
                if column.labels
                else [value if value == value else "" for value in block[:, place].tolist()]
                for place, column in columns
            ]
            writer.writerows(zip(*cells, strict=True))
            rows += len(block)
    return rows
