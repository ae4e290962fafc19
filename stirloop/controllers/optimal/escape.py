"""Looking beyond the horizon, so that no move takes the plant past a point of no return.

A plan can keep its limits to the last sample and still end where nothing can stop a runaway. So for
each limit there must remain an escape: the move, or the whole plan, and then a constant input that
keeps the limit until the process has settled. A move that would lose it gives way.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.optimal.core import Core
from stirloop.controllers.optimal.problem import KEPT

_HALVINGS = 14


class Escape(NamedTuple):
    peak: float
    lead: Array
    """The inputs of its first samples."""
    constant: Array


class Detour(NamedTuple):
    """The move nearest to the plan's that loses no escape, and the peak that remains."""

    move: Array
    side: int
    peak: float


class Escapes:
    """`reach` is how many samples they must last."""

    def __init__(self, core: Core, reach: int) -> None:
        self._core, self._reach = core, reach
        self.sides: list[int] = np.flatnonzero(np.isfinite(core.problem.output_limits)).tolist()
        self._known: dict[int, Array] = {}

    def forget(self) -> None:
        self._known = {}

    def detour(self, plan: Array, earlier: Array, constants: Array) -> Detour | None:
        """None if the plan's move may stand. `earlier` is the last sample's plan, shifted."""
        worst, loss = None, KEPT
        for side in self._unproved(plan[:1]):
            holds = [plan[-1], *constants]
            peak = self._best(plan[:1], holds, side, math.inf).peak
            if peak > KEPT:
                peak = self._best(plan, holds, side, peak).peak
            if peak <= KEPT:
                continue
            holds = [self._core.problem.previous, earlier[-1], *constants]
            escape = self._best(plan[:0], holds, side, peak)
            if escape.peak > KEPT and len(earlier) > 1:
                followed = self._best(earlier[:-1], holds, side, escape.peak)
                escape = followed if followed.peak < escape.peak else escape
            if peak - max(escape.peak, 0) > loss:
                worst, loss = (escape, side), peak - max(escape.peak, 0)
        return self._give_way(plan[0], *worst) if worst else None

    def _unproved(self, move: Array) -> Iterator[int]:
        """The sides for which the constant that served last time does not."""
        peaks, tried = [math.inf] * self._core.problem.output_limits.size, None
        for side in self.sides:
            if peaks[side] > KEPT and (known := self._known.get(side, tried)) is not tried:
                peaks, tried = self._core.look_ahead(move, known, self._reach, side, _NO_BAR), known
            if peaks[side] > KEPT:
                yield side

    def _best(self, lead: Array, constants: list[Array], side: int, bar: float) -> Escape:
        """The first that keeps the limit, or else the one with the lowest peak below the bar."""
        best = Escape(bar, lead, constants[0])
        for constant in [self._known[side], *constants] if side in self._known else constants:
            peak = self._core.look_ahead(lead, constant, self._reach, side, best.peak)[side]
            if peak < best.peak:
                best = Escape(peak, lead, constant)
                if peak <= 0:
                    break
        if best.peak < bar:
            self._known[side] = best.constant.copy()
        return best

    def _give_way(self, move: Array, escape: Escape, side: int) -> Detour:
        problem = self._core.problem
        low, high, step = problem.input_limits
        lead = escape.lead.copy() if len(escape.lead) else escape.constant[None].copy()
        safe = np.clip(np.clip(lead[0], problem.previous - step, problem.previous + step), low, high)
        allowed = max(escape.peak, 0.0)
        for _ in range(_HALVINGS):
            lead[0] = (safe + move) / 2
            peak = self._core.look_ahead(lead, escape.constant, self._reach, side, allowed)[side]
            safe, move = (lead[0].copy(), move) if peak <= allowed else (safe, lead[0].copy())
        return Detour(safe, side, escape.peak)


_NO_BAR = math.inf
