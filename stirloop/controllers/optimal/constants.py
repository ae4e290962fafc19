"""Constant inputs that cover the admissible range."""

import itertools

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.optimal.problem import ControlProblem

_LEVELS = {1: 9, 2: 5, 3: 3, 4: 2, 5: 2}
_MOST_CORNERS = 32


def constant_inputs(problem: ControlProblem) -> Array:
    """A grid, with its corners first. Where an input has no limit, it goes a span from the last."""
    low, high, _ = problem.input_limits
    present = np.clip(problem.previous, low, high)
    low = np.where(present - low <= 1e3 * problem.spans, low, present - problem.spans)
    high = np.where(high - present <= 1e3 * problem.spans, high, present + problem.spans)
    if levels := _LEVELS.get(len(low)):
        shares = np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=len(low))))
        shares = shares[np.argsort((shares * (1 - shares)).sum(axis=1), kind="stable")]
    else:
        shares = np.random.default_rng(0).integers(0, 2, (_MOST_CORNERS, len(low))).astype(float)
        shares[:2] = [[0], [1]]
    return np.asarray(low * (1 - shares) + high * shares)
