"""Looking beyond the horizon, so that no move takes the plant past a point of no return.

A plan can keep its limits to the last sample and still end where nothing can stop a runaway. So for
each limit there must remain an escape: the move, or the whole plan, and then a constant input that
keeps the limit until the process has settled. A move that would lose it gives way.

On the brink of ignition an escape works on paper, and fails at the least error. So it must also
work with some of the inputs' range in reserve.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.optimal.core import Core
from stirloop.controllers.optimal.problem import KEPT

_RESERVE, _LEAST_RESERVE = 0.1, 0.01  # of an input's span
_RATE_RESERVE = 0.25  # of its rate limit
_SMALLEST_CLIFF = 0.05  # of a limit's scale
_HALVINGS = 12
_WITHIN = KEPT / 2  # so that an error of the prediction does not break the limit later


class Escape(NamedTuple):
    peak: float
    """The excess, or 0 if it keeps the limit."""
    on_brink: bool
    lead: Array
    """The inputs of its first samples."""
    constant: Array

    @property
    def is_sure(self) -> bool:
        return not (self.peak or self.on_brink)


class Loss(NamedTuple):
    size: float
    side: int
    escape: Escape
    peak: float
    """The excess that is to come without it."""


class Detour(NamedTuple):
    """The move nearest to the plan's that avoids a loss."""

    move: Array
    loss: Loss


class Escapes:
    """`reach` is how many samples they must last. `resting` are the inputs at the setpoints."""

    def __init__(self, core: Core, reach: int, resting: Sequence[Array]) -> None:
        self._core, self._reach, self._resting = core, reach, resting
        self.sides: list[int] = np.flatnonzero(np.isfinite(core.problem.output_limits)).tolist()
        self.start(np.zeros((1, len(core.problem.spans))))

    def start(self, constants: Array) -> None:
        self._constants, self._middle = constants, constants.mean(axis=0)
        self._known: dict[int, tuple[Array, Array]] = {}
        """By side: the constant that served last, and the same with its reserve."""
        # A reserve that the steady state itself drew on would keep the loop from its setpoint.
        spans, low, high = self._core.problem.spans, constants.min(axis=0), constants.max(axis=0)
        margins = np.array([[rest - low, high - rest] for rest in self._resting] + [[spans] * 2])
        self._reserves = np.clip(margins.min(axis=0) / 3, _LEAST_RESERVE * spans, _RESERVE * spans)

    def detour(self, plan: Array, earlier: Array) -> Detour | None:
        """None if the plan's move may stand. `earlier` is the last sample's plan, shifted."""
        loss = self.greatest_loss(plan, earlier)
        return self._give_way(plan[0], loss) if loss else None

    def greatest_loss(self, plan: Array, earlier: Array) -> Loss | None:
        """Of an escape that there is now, and that there would not be after the plan's move."""
        losses = []
        for side in self._unproved(plan[:1]):
            after = self._best([plan[:1], plan], [plan[0], plan[-1]], side)
            if after.is_sure:
                continue
            held = [self._core.problem.previous, earlier[-1]]
            now = self._best([plan[:0], earlier[:-1]], held, side)
            # A move cannot be blamed for an excess that comes long after it, whatever it is.
            loss = after.peak - 1.02 * now.peak
            if loss > _WITHIN or (after.on_brink and now.peak <= after.peak):
                losses.append(Loss(loss, side, now, after.peak))
        return max(losses, key=lambda loss: loss.size, default=None)

    def _unproved(self, move: Array) -> Iterator[int]:
        """The sides for which the constant that served last time does not."""
        peaks = [math.inf] * self._core.problem.output_limits.size
        for side in self.sides:
            if peaks[side] > _WITHIN and side in self._known:
                found = self._core.look_ahead(
                    move, self._known[side][1], 1 - _RATE_RESERVE, self._reach, side, _WITHIN
                )
                peaks = found if found[side] <= _WITHIN else peaks
            if peaks[side] > _WITHIN:
                yield side

    def _best(self, leads: list[Array], held: list[Array], side: int) -> Escape:
        """The first that is sure, or else the safest."""
        best = Escape(math.inf, True, leads[0], held[0])
        known = self._known.get(side, ())[:1]
        for lead in leads:
            for constant in (*known, *self._constants, *held):
                escape = self._judge(lead, constant, side, best.peak + KEPT)
                if escape[:2] < best[:2]:
                    best = escape
                    self._known[side] = constant.copy(), self._weakened(constant, 1)
                    if best.is_sure:
                        return best
        return best

    def _judge(
        self, lead: Array, constant: Array, side: int, bar: float, within: float = _WITHIN
    ) -> Escape:
        def peak(reserves: int, bar: float = math.inf) -> float:
            weakened, rows = self._weakened(constant, reserves), lead.copy()
            if reserves:  # nor may the plan's later moves draw on the reserve
                is_beyond = (lead[1:] - weakened) * (constant - weakened) > 0
                rows[1:] = np.where(is_beyond, weakened, lead[1:])
            return self._core.look_ahead(
                rows, weakened, 1 - reserves * _RATE_RESERVE, self._reach, side, bar
            )[side]

        full, on_brink = peak(0, bar), False
        if full <= bar and (weak := peak(1)) > max(full + _SMALLEST_CLIFF, KEPT):
            # In a linear process the second step would add at least as much as the first.
            on_brink = weak - full > 2 * (peak(2) - weak)
        return Escape(full if full > within else 0.0, on_brink, lead, constant)

    def _weakened(self, constant: Array, reserves: int) -> Array:
        inwards = np.where(constant < self._middle, self._reserves[0], -self._reserves[1])
        return np.asarray(constant + reserves * inwards)

    def _give_way(self, move: Array, loss: Loss) -> Detour:
        problem, side, escape = self._core.problem, loss.side, loss.escape
        (low, high, step), previous = problem.input_limits, problem.previous
        lead = escape.lead.copy() if len(escape.lead) else escape.constant[None].copy()
        safe = np.clip(np.clip(lead[0], previous - step, previous + step), low, high)
        for _ in range(_HALVINGS if escape.is_sure else 0):
            lead[0] = middle = (safe + move) / 2
            # Holding the move itself lets the loop come right up to a limit that lies between
            # two of the constants.
            escapes = (lead, escape.constant), (lead[:1], middle)
            is_sure = any(self._judge(rows, held, side, 0.0, 0.0).is_sure for rows, held in escapes)
            safe, move = (middle, move) if is_sure else (safe, middle)
        return Detour(safe, loss)
