"""Time grids made of evenly spaced stretches, and the free response of a linear system on one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from stirloop.base.arrays import Array
from stirloop.models.linear import Roots

# A mode that rings for longer than this many samples is sampled more coarsely.
_MOST_SAMPLES = 200_000


class Stretch(NamedTuple):
    """`samples` instants after the stretch's start, `step` apart."""

    step: float
    samples: int


def duration(grid: Sequence[Stretch]) -> float:
    return sum(step * samples for step, samples in grid)


def lifetimes(poles: Roots, time_constants: float) -> Array:
    """So many time constants of each stable mode, and more where like modes may be in series."""
    times = -1 / poles.real
    ratios = times[:, None] / times
    others_alike = np.minimum(ratios, 1 / ratios).sum(axis=1) - 1
    return np.asarray(times * (time_constants + 2 * others_alike), dtype=float)


def graded_grid(poles: Roots, per_radian: float, time_constants: float) -> list[Stretch]:
    """A grid that resolves each stable mode for as long as it lives, and so widens with time."""
    ends = lifetimes(poles, time_constants)
    grid, start = [], 0.0
    while (alive := ends > start).any():
        # Modes of like speed share a stretch.
        end = ends[ends <= 2 * ends[alive].min()].max()
        samples = math.ceil((end - start) * per_radian * np.abs(poles[alive]).max())
        samples = min(samples, _MOST_SAMPLES)
        grid.append(Stretch(float(end - start) / samples, samples))
        start = end
    return grid


def until(grid: Sequence[Stretch], end: float) -> list[Stretch]:
    """The part of the grid before `end`, with its last sample moved there."""
    kept: list[Stretch] = []
    for step, samples in grid:
        left = end - duration(kept)
        if left <= step * samples:
            needed = max(1, math.ceil(left / step))
            return [*kept, Stretch(left / needed, needed)]
        kept.append(Stretch(step, samples))
    return [*kept, Stretch(end - duration(kept), 1)]


def trapezoid_weights(grid: Sequence[Stretch]) -> Array:
    """For the start and every sample."""
    steps = np.concatenate([[0.0], *(np.full(samples, step) for step, samples in grid), [0.0]])
    return np.asarray((steps[:-1] + steps[1:]) / 2, dtype=float)


def free_response(a: NDArray[Any], start: NDArray[Any], grid: Sequence[Stretch]) -> NDArray[Any]:
    """exp(a t) @ start at the start and every sample, along a new first axis. `start` is 2-D."""
    parts, width = [start[None]], start.shape[1]
    for step, samples in grid:
        leap = scipy.linalg.expm(a * step)
        known = leap @ start
        while (missing := samples * width - known.shape[1]) > 0:  # each pass doubles them
            known = np.hstack([known, leap @ known[:, :missing]])
            leap = leap @ leap
        start = known[:, -width:]
        parts.append(known.reshape(len(a), samples, width).transpose(1, 0, 2))
    return np.concatenate(parts)
