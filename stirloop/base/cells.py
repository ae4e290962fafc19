"""Values as the terminal and the pages show them."""

import math
from collections.abc import Sequence

Rows = tuple[Sequence[str], list[Sequence[object]]]
"""A table's header and rows."""


def cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
