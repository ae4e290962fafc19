"""One printed result of a paper, with ours beside it."""

from dataclasses import dataclass
from enum import StrEnum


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
