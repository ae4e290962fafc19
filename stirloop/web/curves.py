"""Which column of a loop is drawn, and which of its rows when there are too many."""

import numpy as np
from numpy.typing import NDArray

from stirloop.base.arrays import Array
from stirloop.runtime.recording.layout import Layout

_KEPT_OF_STRETCH = 4


def output_column(layout: Layout, output: str) -> str | None:
    """The output's reading, or for one that is not measured the best that the rows hold."""
    places = layout.places
    return next((c for c in (output, f"{output}.true", f"{output}.estimate") if c in places), None)


def telling_rows(values: Array, stretch: int) -> NDArray[np.intp]:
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
