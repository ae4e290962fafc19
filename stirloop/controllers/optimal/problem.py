"""What the core is asked to solve."""

from dataclasses import dataclass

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
