"""Printing: results to standard output; logs and progress to standard error."""

import json
import logging
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import structlog
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from stirloop.base.plain import plain

# Without markup, a user's "[loops.x]" is printed as written.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def configure_logging(level: int = logging.INFO) -> None:
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="%H:%M:%S", utc=False),
            structlog.dev.ConsoleRenderer(
                colors=False,
                pad_event_to=0,
                sort_keys=False,
                exception_formatter=structlog.dev.plain_traceback,
            ),
        ],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        # Looked up for each line, since a live display replaces the stream while it runs.
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(plain(result), allow_nan=False), flush=True)


def cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    result = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in header:
        result.add_column(title, overflow="fold")
    for row in rows:
        result.add_row(*map(cell, row))
    return result


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    # A pipe has no width to fit, and folded cells would break a search through the text.
    width = out.width if out.is_terminal else 240
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    with console.capture() as captured:
        console.print(table(header, rows))
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def progress_bar() -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=err,
        transient=True,
        disable=not err.is_terminal,
    )
