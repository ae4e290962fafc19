"""The order of elimination that keeps the factors of I - h J sparse."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Pivot(NamedTuple):
    state: int
    rows: list[int]
    """Those still to be eliminated that have an entry in its column."""
    columns: list[int]


def elimination_order(pattern: NDArray[np.bool_]) -> list[Pivot]:
    """Markowitz's rule (1957), on the diagonal.

    Of equals it takes the one that waits on the fewest steps, so a processor can overlap them.
    """
    left = pattern.copy()
    np.fill_diagonal(left, val=False)
    depths, pivots = np.zeros(len(left)), []
    for _ in range(len(left)):
        state = int((left.sum(axis=0) * left.sum(axis=1) * len(left) + depths).argmin())
        rows, columns = np.flatnonzero(left[:, state]), np.flatnonzero(left[state])
        left[np.ix_(rows, columns)] = True
        left[state] = left[:, state] = left[rows, rows] = False
        waiting = np.union1d(rows, columns)
        depths[waiting] = np.maximum(depths[waiting], depths[state] + 1)
        depths[state] = np.inf
        pivots.append(Pivot(state, rows.tolist(), columns.tolist()))
    return pivots
