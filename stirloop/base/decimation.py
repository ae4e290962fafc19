"""Min-max decimation: which rows of a signal to draw when there are too many."""

import numpy as np
from numpy.typing import NDArray

from stirloop.base.arrays import Array

_KEPT_OF_STRETCH = 4


def decimate(values: Array, stretch: int) -> NDArray[np.intp]:
    """Of each `stretch` rows the first, last, lowest, highest and one that is not finite.

    A line through them has every spike and gap of the full one, at the width of a stretch.
    """
    count = len(values)
    if stretch <= _KEPT_OF_STRETCH or not count:
        return np.arange(count)
    table = np.append(values, np.full(-count % stretch, values[-1])).reshape(-1, stretch)
    good, starts = np.isfinite(table), np.arange(0, count, stretch)
    offsets = (
        0,
        stretch - 1,
        np.where(good, table, np.inf).argmin(axis=1),
        np.where(good, table, -np.inf).argmax(axis=1),
        good.argmin(axis=1),
    )
    kept = np.zeros(count, bool)
    for offset in offsets:
        kept[np.minimum(starts + offset, count - 1)] = True
    return np.flatnonzero(kept)
