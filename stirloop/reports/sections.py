"""What a report is made of. Every string in it stays text, wherever it is shown."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple


class Heading(NamedTuple):
    text: str


class Text(NamedTuple):
    lines: Sequence[str]
    is_alert: bool = False


class Bullets(NamedTuple):
    lead: str
    items: Sequence[str]
    is_alert: bool = False


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Code(NamedTuple):
    text: str


class Figure(NamedTuple):
    """Only for use within `Details`."""

    plot: Any


class Details(NamedTuple):
    """Figures and long tables. A terminal leaves them out, and so does not wait for them."""

    sections: Callable[[], Iterable["Section"]]


Section = Heading | Text | Bullets | Table | Code | Figure | Details


class Report(NamedTuple):
    title: str
    sections: Sequence[Section]
    data: Mapping[str, Any]
    """What `--json` prints."""
    warnings: Sequence[str] = ()

    @property
    def alerts(self) -> Text:
        """The warnings, as a page shows them."""
        return Text([f"Warning: {text}" for text in self.warnings], is_alert=True)


def cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
