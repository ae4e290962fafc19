"""What the core is asked to solve, and how its answers are ranked."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stirloop.base.arrays import Array

KEPT = 1e-3
"""An output this share of its `limit_scales` beyond a limit still keeps it."""
LIMIT_WEIGHT = 1e6
"""Of a squared excess against the cost, which is enough to put the limits first."""


@dataclass(frozen=True)
class ControlProblem:
    """Keep y + offset within the output limits, or as near as can be, and only then minimise

        (sum over the samples of |W (y + offset - goal)|^2 + sum over the moves of |L du|^2) / 2.

    The weights are scaled so that a move over an input's whole span costs about 1. The arrays
    change only in place. A plan has a row of inputs for each sample, held over each block.
    """

    outputs: tuple[str, ...]
    blocks: tuple[int, ...]
    """The length of each move, in samples. Together they are the horizon."""
    weights: Array
    move_weights: Array
    spans: Array
    limit_scales: Array
    output_limits: Array
    """Rows: lowest, highest."""
    input_limits: Array
    """Rows: lowest, highest, largest move."""
    goal: Array
    """A row for each sample."""
    offset: Array
    previous: Array
    """The inputs from which the first move is measured."""

    @property
    def horizon(self) -> int:
        return len(self.goal)

    def peaks(self, outputs: Array) -> Array:
        """The highest excess on each side: over the lower limits, then over the upper ones."""
        (low, high), seen = self.output_limits, outputs + self.offset
        excesses = np.array([low - seen.min(axis=0), seen.max(axis=0) - high])
        return np.asarray(excesses / self.limit_scales).ravel()


class Score(NamedTuple):
    cost: float
    excess: float
    """The root of the sum of the squared excesses over the output limits."""
    peak: float

    @property
    def keeps_limits(self) -> bool:
        return self.peak <= KEPT

    def is_safer_than(self, other: "Score") -> bool:
        if other.keeps_limits or self.keeps_limits:
            return not other.keeps_limits
        return self.excess * (1 + 1e-3) + KEPT < other.excess

    def beats(self, other: "Score", margin: float = 0.0) -> bool:
        """The safer wins, and of two that are as safe, the one that is cheaper by `margin`."""
        if other.is_safer_than(self):
            return False
        return self.is_safer_than(other) or self.cost < other.cost * (1 - margin)

    def bars(self) -> tuple[float, float]:
        """A cost and an excess that a plan cannot pass and still beat this one."""
        if self.keeps_limits:
            return self.cost, 20 * KEPT
        return math.inf, self.excess * (1 + 1e-3) + KEPT


NO_SCORE = Score(math.inf, math.inf, math.inf)
