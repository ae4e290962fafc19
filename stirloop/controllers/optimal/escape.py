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
from stirloop.controllers.optimal.constants import constant_inputs
from stirloop.controllers.optimal.core import Core
from stirloop.controllers.optimal.problem import KEPT

_RESERVE, _LEAST_RESERVE = 0.1, 0.01  # of an input's span
# Of its rate limit: what an escape may use, since a ramp at the very limit can mend no error.
_HASTE, _RATE_RESERVE = 0.95, 0.2
_SMALLEST_CLIFF = 0.05  # of a limit's scale
_HALVINGS = 12
_MINOR = 0.1  # of the harm that a whole move does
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


class Threat(NamedTuple):
    """To one side of a limit: the best escape that there is now, and the best after the move."""

    side: int
    now: Escape
    after: Escape

    def is_due_to_move(self, *, is_imminent: bool) -> bool:
        """A move is not blamed for a little of an excess that comes long after it."""
        worse = self.after.peak - (1.0 if is_imminent else 1.02) * self.now.peak
        return worse > _WITHIN or (self.after.on_brink and self.now.peak <= self.after.peak)


class Escapes:
    """`reach` is how many samples they must last. `resting` are the inputs at the setpoints."""

    def __init__(
        self, core: Core, reach: int, resting: Sequence[Array], *, diverges: bool, integrates: bool
    ) -> None:
        # Where a leak adds up for ever, a large excess is no sign of divergence.
        self._diverges, self._integrates = diverges and not integrates, integrates
        self._core, self.reach, self._resting = core, reach, resting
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

    def lacking(self) -> list[int]:
        """The sides that no constant keeps, with some reserve, from the present state."""
        self.start(constant_inputs(self._core.problem))

        def keeps(constant: Array, side: int) -> bool:
            peaks = (
                self._peak(self._core.plan[:0], constant, side, n, _SMALLEST_CLIFF)
                for n in (0, 0.5)
            )
            return max(peaks) <= _SMALLEST_CLIFF

        return [s for s in self.sides if not any(keeps(c, s) for c in self._constants)]

    def outlook(self, plan: Array, earlier: Array, besides: int = -1) -> list[Threat]:
        """The limits for which the plan's move leaves no sure escape, the worst first.

        `earlier` is the last sample's plan, shifted.
        """
        threats = []
        for side in self._unproved(plan[:1], besides):
            after = self._best([plan[:1], plan], [plan[0], plan[-1]], side)
            if not after.is_sure:
                held = [self._core.problem.previous, earlier[-1]]
                threats.append(
                    Threat(side, self._best([plan[:0], earlier[:-1]], held, side), after)
                )
        return sorted(threats, key=lambda threat: -threat.after.peak)

    def give_way(self, move: Array, threat: Threat) -> Array:
        """The plan that begins as near to `move` as the escape allows, and then takes that."""
        problem, side, escape = self._core.problem, threat.side, threat.now
        (low, high, step), previous = problem.input_limits, problem.previous
        plan = np.tile(escape.constant, (problem.horizon, 1))
        plan[: len(escape.lead)] = escape.lead
        plan[0] = np.clip(np.clip(plan[0], previous - step, previous + step), low, high)
        lead = plan[: max(len(escape.lead), 1)]
        if len(move) > 1:
            lead[0] = self._with_fewest_inputs(move, lead, escape, side)
        safe = lead[0].copy()
        for _ in range(_HALVINGS if escape.is_sure else 0):
            lead[0] = middle = (safe + move) / 2
            # Holding the move itself lets the loop come right up to a limit that lies between
            # two of the constants.
            escapes = (lead, escape.constant), (lead[:1], middle)
            is_sure = any(self._judge(rows, held, side, 0.0, 0.0).is_sure for rows, held in escapes)
            safe, move = (middle, move) if is_sure else (safe, middle)
        plan[0] = safe
        return plan

    def _with_fewest_inputs(self, move: Array, lead: Array, escape: Escape, side: int) -> Array:
        """The escape's first move, but the plan's for each input that hardly bears on the limit."""

        def danger(first: Array) -> float:
            return self._danger(np.vstack([first, lead[1:]]), escape.constant, side)

        first, least = lead[0], danger(lead[0])
        allowed = least + (0.0 if escape.is_sure else _MINOR * max(danger(move) - least, 0))
        for index in np.flatnonzero(first != move):
            trial = np.where(np.arange(len(move)) == index, move, first)
            first = trial if danger(trial) <= allowed + 1e-6 else first
        return np.asarray(first)

    def _danger(self, lead: Array, constant: Array, side: int) -> float:
        """0 for a sure escape, up to 1 as its reserve is used, and beyond that 1 + its excess."""
        escape = self._judge(lead, constant, side, math.inf)
        if not escape.on_brink or escape.peak:
            return 1 + escape.peak if escape.peak else 0.0
        spare, too_much = 0.0, 1.0
        for _ in range(_HALVINGS):
            share = (spare + too_much) / 2
            holds = self._peak(lead, constant, side, share, _SMALLEST_CLIFF) <= _SMALLEST_CLIFF
            spare, too_much = (share, too_much) if holds else (spare, share)
        return 1 - spare

    def _unproved(self, move: Array, besides: int) -> Iterator[int]:
        """The sides for which the constant that served last time does not."""
        peaks = [math.inf] * self._core.problem.output_limits.size
        for side in (side for side in self.sides if side != besides):
            if peaks[side] > _WITHIN and side in self._known:
                found = self._core.look_ahead(
                    move, self._known[side][1], _HASTE - _RATE_RESERVE, self.reach, side, _WITHIN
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
        full, on_brink = self._peak(lead, constant, side, 0, bar), False
        if full <= bar:
            weak = self._peak(lead, constant, side, 1)
            if weak > max(full + _SMALLEST_CLIFF, KEPT):
                # In a stable linear process the second step would add as much as the first.
                on_brink = self._diverges and weak - full > 1
                on_brink = on_brink or weak - full > 2 * (
                    self._peak(lead, constant, side, 2) - weak
                )
        return Escape(full if full > within else 0.0, on_brink, lead, constant)

    def _peak(
        self, lead: Array, constant: Array, side: int, reserves: float, bar: float = math.inf
    ) -> float:
        """With this many times the reserve left unused."""
        weakened, haste = self._weakened(constant, reserves), _HASTE - reserves * _RATE_RESERVE
        if reserves and len(lead) > 1:  # nor may the plan's later moves draw on it
            is_beyond = (lead[1:] - weakened) * (constant - weakened) > 0
            lead = np.vstack([lead[0], np.where(is_beyond, weakened, lead[1:])])
        return self._core.look_ahead(lead, weakened, haste, self.reach, side, bar)[side]

    def _weakened(self, constant: Array, reserves: float) -> Array:
        inwards = np.where(constant < self._middle, self._reserves[0], -self._reserves[1])
        if self._integrates:  # a feed that is shut is shut, whatever the model's errors
            inwards[constant == 0] = 0
        return np.asarray(constant + reserves * inwards)
