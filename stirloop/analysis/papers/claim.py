"""One printed result of a paper, with ours beside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

# The largest relative gaps at which a value holds, and at which it is approximate.
TABULATED = 0.015, 0.05
QUOTED_FROM_A_PLOT = 0.05, 0.35


class Verdict(StrEnum):
    """How well a printed result is reproduced."""

    HOLDS = "holds"
    APPROXIMATE = "approximate"
    NOT_REPRODUCED = "not reproduced"


@dataclass(frozen=True)
class Claim:
    """`verdict` is computed from the numbers; `expected` is what the docs say it is."""

    paper: str
    case: str
    printed: str
    ours: str
    verdict: Verdict
    expected: Verdict


def judged(
    paper: str,
    case: str,
    printed: str,
    ours: str,
    holds: object,
    *,
    nearly: object = False,
    expected: Verdict = Verdict.HOLDS,
) -> Claim:
    otherwise = Verdict.APPROXIMATE if nearly else Verdict.NOT_REPRODUCED
    return Claim(paper, case, printed, ours, Verdict.HOLDS if holds else otherwise, expected)


def compared(
    paper: str,
    case: str,
    printed: Sequence[float | None],
    ours: Sequence[float | None],
    gaps: tuple[float, float],
    expected: Verdict = Verdict.HOLDS,
    digits: int = 4,
) -> Claim:
    """Judged by the largest relative gap. None stands for a value that is undefined."""
    gap = max(
        abs(mine / theirs - 1) if theirs and mine else 0.0 if mine == theirs else math.inf
        for theirs, mine in zip(printed, ours, strict=True)
    )
    texts = _shown(printed, 6), _shown(ours, digits)
    return judged(paper, case, *texts, gap <= gaps[0], nearly=gap <= gaps[1], expected=expected)


def _shown(values: Sequence[float | None], digits: int) -> str:
    return " / ".join("-" if value is None else f"{value:.{digits}g}" for value in values)
