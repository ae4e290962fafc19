"""What a section returns, and its Markdown."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Details = list[dict[str, Any]]
"""The rows of a table. A key that ends in _s holds seconds, and one in _share a fraction."""


class NotMeasuredError(Exception):
    """This machine cannot make the measurement."""


class Figure(NamedTuple):
    what: str
    ours: float
    unit: str
    peer: float | None = None
    ratio: float | None = None
    target: str = ""
    met: bool | None = None


@dataclass
class Result:
    method: str
    figures: list[Figure]
    details: Details = field(default_factory=list)


def faster(what: str, ours: float, peer: float, times: float | None, valid: bool = True) -> Figure:
    """The ratio is peer / ours. A result that is not `valid` misses the target at any speed."""
    if times is None:
        return Figure(what, ours, "s", peer, peer / ours)
    met = valid and peer >= times * ours
    return Figure(what, ours, "s", peer, peer / ours, f"peer / ours at least {times:g}", met)


def under(what: str, ours: float, unit: str, limit: float) -> Figure:
    return Figure(what, ours, unit, target=f"under {quantity(limit, unit)}", met=ours < limit)


def quantity(value: Any, unit: str = "") -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, int | float) or not math.isfinite(value):
        return str(value)
    if unit == "share":
        return f"{100 * value:.3g}%"
    if unit == "s" and abs(value) < 1:
        value, unit = (value * 1e3, "ms") if abs(value) >= 1e-3 else (value * 1e6, "us")
    number = f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
    return f"{number} {unit}".strip()


def markdown(result: Result) -> str:
    parts = [result.method]
    if result.figures:
        header = "What", "Ours", "Peer", "Ratio", "Target", "Verdict"
        parts.append(table(header, map(_cells, result.figures)))
    if result.details:
        keys = list(dict.fromkeys(key for row in result.details for key in row))
        rows = ([detail(key, row.get(key)) for key in keys] for row in result.details)
        parts.append(table([title(key) for key in keys], rows))
    return "\n\n".join(parts)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def title(key: str) -> str:
    words = key.removesuffix("_s").removesuffix("_share").replace("_", " ")
    return words[:1].upper() + words[1:]


def detail(key: str, value: Any) -> str:
    if key == "cost":
        return f"{value:.5g}"
    if key == "excess":
        return ", ".join(f"{name} {amount:.3g}" for name, amount in value.items())
    return quantity(value, key.rpartition("_")[2] if key.endswith(("_s", "_share")) else "")


def _cells(figure: Figure) -> list[str]:
    verdict = "" if figure.met is None else "met" if figure.met else "**missed**"
    amounts = [quantity(value, figure.unit) for value in (figure.ours, figure.peer)]
    return [figure.what, *amounts, quantity(figure.ratio), figure.target, verdict]
