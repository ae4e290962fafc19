"""Choosing each sample's plan: where the descent starts from, when it stops, and its status.

The previous plan is nearly always the best start. But descent finds only the bottom of the valley
that it starts in, and a reactor that ignites in prediction has several. So whenever that plan is
not as expected, or breaks a limit, constant inputs are tried too. The best plan seen is returned.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.law import LawError, Status
from stirloop.controllers.optimal.constants import constant_inputs
from stirloop.controllers.optimal.core import Core, Progress
from stirloop.controllers.optimal.escape import Escapes, Threat
from stirloop.controllers.optimal.problem import KEPT, NO_SCORE, Score

# The previous plan is as expected within this factor and margin of its cost, and of its excess.
_COST_FACTOR, _COST_MARGIN, _EXCESS_MARGIN = 4.0, 1e-3, 0.02
_CONSTANT_STARTS = 2
# A plan that has converged is given up only for one that is cheaper by this share.
_CLEARLY = 1e-3
# Beyond the horizon, a smaller excess is within the error of the long steps. And since escapes are
# only constants, one that the move has no part in is announced only if it is large.
_FORESEEN, _FORESEEN_ANYWAY = 10 * KEPT, 0.1
# The samples can miss the height of such a spike, so the least excess may not be the safest.
_RUNAWAY = 0.5


class Plan(NamedTuple):
    score: Score
    inputs: Array
    outputs: Array
    blocks: Sequence[int]
    converged: bool = False


class Planner:
    """It leaves its answer in the core's `plan` and `outputs`.

    A `convex` problem has one valley.
    """

    def __init__(self, core: Core, escapes: Escapes, most_iterations: int, *, convex: bool) -> None:
        self._core, self._most_iterations, self._convex = core, most_iterations, convex
        self._blocks = core.problem.blocks
        self._unblocked = self._blocks if max(self._blocks) == 1 else (1,) * core.problem.horizon
        self._escapes = escapes
        self._nothing = Plan(NO_SCORE, core.plan.copy(), core.outputs.copy(), self._blocks)
        self._best = self.chosen = self._nothing
        self._out_of_time: Callable[[], bool] = bool
        self._is_late = False
        self.iterations = 0
        self.gave_way = False
        """Whether the last move is not the cheapest, so as to keep an escape."""
        self.foreseen: tuple[int, float] | None = None
        """The side and size of an excess that it expects beyond the horizon."""
        self.start()

    def start(self) -> None:
        """Forget the past. Call it too when the inputs' limits have changed."""
        self._expected: Score | None = None
        self._constants, self._follows_inputs = np.zeros(0), False
        self._centre: Array | None = None
        """The inputs when the constants were chosen. Where there are no limits, that matters."""
        self._turn, self._has_course = 0, False

    def solve(self, out_of_time: Callable[[], bool]) -> Status:
        """The core's `plan` is the last sample's, shifted."""
        earlier = self._begin(out_of_time)
        warm = self._try(earlier, self._blocks, slopes=True)
        has_course, self._has_course = self._has_course, False
        if has_course and not self._is_familiar(warm):
            steered = self._try(earlier, self._blocks, slopes=True, on_course=True)
            if steered and (not warm or self._is_familiar(steered) or steered is self._best):
                warm = steered
        if familiar := self._is_familiar(warm):
            self._descend(self._blocks, from_best=warm is self._best)
        if not (familiar and self._best.score.keeps_limits):
            self._search(earlier, None if familiar else warm, thorough=not familiar)
        elif not (self._convex or self._is_late):
            self._try_a_rival()
        status = Status.OK
        if not self._best.converged:
            status = Status.FALLBACK if self._best is warm else Status.UNCONVERGED
        return self._conclude(earlier, status)

    def vet(self, earlier: Array, status: Status, out_of_time: Callable[[], bool]) -> Status:
        """Give the same guarantees to a plan that another method has left in the core."""
        proposed = self._begin(out_of_time)
        self._try(proposed, self._unblocked)
        if not self._best.score.keeps_limits:
            vetted = self._best
            self._search(earlier, vetted, thorough=True)
            if self._best is not vetted:
                status = Status.OK if self._best.converged else Status.UNCONVERGED
        return self._conclude(earlier, status)

    def can_wait(self) -> bool:
        """Whether the inputs may stay as they are for a sample, in place of the last move."""
        if not self._escapes.sides:
            return True
        plan = self._core.plan
        waiting = np.vstack([self._core.problem.previous, plan[1:]])
        threats = self._escapes.outlook(waiting, plan)
        return not any(threat.is_due_to_move(is_imminent=False) for threat in threats)

    def _begin(self, out_of_time: Callable[[], bool]) -> Array:
        problem = self._core.problem
        if self._centre is None or (
            self._follows_inputs
            and (np.abs(problem.previous - self._centre) > problem.spans / 2).any()
        ):
            self._constants, self._centre = constant_inputs(problem), problem.previous.copy()
            self._follows_inputs = not np.isfinite(problem.input_limits[:2]).all()
            self._escapes.start(self._constants)
        self._best, self._out_of_time, self._is_late = self._nothing, out_of_time, False
        self.iterations, self.gave_way, self.foreseen = 0, False, None
        return self._core.plan.copy()

    def _is_familiar(self, plan: Plan | None) -> bool:
        if plan is None or self._expected is None:
            return plan is not None and self._convex
        return self._convex or (
            plan.score.cost <= _COST_FACTOR * self._expected.cost + _COST_MARGIN
            and plan.score.excess <= self._expected.excess + _EXCESS_MARGIN
        )

    def _search(self, earlier: Array, warm: Plan | None, *, thorough: bool) -> None:
        """Simulating comes first and ignores the time budget, since the guarantee rests on it."""
        before = self._best
        starts = self._screen(self._blocks, _CONSTANT_STARTS if thorough else 0)
        if self._blocks is not self._unblocked and not self._best.score.keeps_limits:
            # Blocks can follow neither the previous plan, nor a ramp at the rate limit.
            self._try(earlier, self._unblocked, self._best.score.bars(), only_if_safer=True)
            if np.isfinite(self._core.problem.input_limits[2]).any():
                self._screen(self._unblocked, 0)
        if warm:
            starts.append(warm)
        if self._best is not before and not any(start is self._best for start in starts):
            starts.append(self._best)
        for start in sorted(starts, key=lambda plan: _rank(plan.score)):
            self._descend_from(start, self._blocks)
        if self._blocks is not self._unblocked and not (
            self._best.score.keeps_limits and self._best.blocks is self._blocks
        ):
            self._descend_from(self._best, self._unblocked)

    def _screen(self, blocks: Sequence[int], count: int) -> list[Plan]:
        """Try each constant input. Returns the `count` best."""
        found: list[Plan] = []
        for constant in (self._core.problem.previous, *self._constants):
            rival = self._best if not count else found[-1] if len(found) == count else self._nothing
            extra = blocks is not self._blocks
            plan = self._try(constant, blocks, rival.score.bars(), only_if_safer=extra)
            if plan and not any(np.array_equal(plan.inputs, other.inputs) for other in found):
                found = sorted([*found, plan], key=lambda plan: _rank(plan.score))[:count]
        return found

    def _try_a_rival(self) -> None:
        """One constant at each sample, which finds out a valley that has slowly become worse."""
        self._turn = (self._turn + 1) % len(self._constants)
        if rival := self._try(self._constants[self._turn], self._blocks, self._best.score.bars()):
            self._descend(self._blocks, from_best=rival is self._best)

    def _try(
        self,
        inputs: Array,
        blocks: Sequence[int],
        bars: tuple[float, float] = (math.inf, math.inf),
        *,
        slopes: bool = False,
        on_course: bool = False,
        only_if_safer: bool = False,
    ) -> Plan | None:
        core = self._core
        core.plan[:] = inputs
        if not core.predict(blocks, bars, slopes=slopes, on_course=on_course):
            return None
        plan = Plan(core.score, core.plan.copy(), core.outputs.copy(), blocks)
        best = self._best
        if plan.score.is_safer_than(best.score) or (
            not only_if_safer and plan.score.beats(best.score, _CLEARLY * best.converged)
        ):
            self._best = plan
        return plan

    def _descend_from(self, start: Plan, blocks: Sequence[int]) -> None:
        if start is not self._nothing and not self._is_late:
            was_best, extra = start is self._best, blocks is not self._blocks
            if plan := self._try(start.inputs, blocks, slopes=True, only_if_safer=extra):
                is_best = plan is self._best or (was_best and start.blocks is blocks)
                self._descend(blocks, from_best=is_best)

    def _descend(self, blocks: Sequence[int], *, from_best: bool) -> None:
        """From the core's plan. Moves that the tuning has not given are spent on limits alone."""
        core = self._core
        for _ in range(self._most_iterations):
            self.iterations += 1
            progress = core.improve()
            if progress is Progress.STUCK:
                return
            score, best, converged = core.score, self._best, progress is Progress.CONVERGED
            if converged and from_best:  # a plan on the way may be cheaper, by passing a limit
                wins = not best.score.is_safer_than(score)
            elif from_best or blocks is self._blocks:
                # The margin favours whichever of the two has converged.
                wins = score.beats(best.score, _CLEARLY * (best.converged - converged))
            else:
                wins = score.is_safer_than(best.score)
            if wins:
                self._best = Plan(score, core.plan.copy(), core.outputs.copy(), blocks, converged)
                from_best = True
            if converged:
                if wins and blocks is self._blocks and not self._convex:
                    core.remember()
                    self._has_course = True
                return
            if self._out_of_time():
                self._is_late = True
                return

    def _conclude(self, earlier: Array, status: Status) -> Status:
        if self._best is self._nothing:
            raise LawError("the model has no finite prediction from here")
        core, self._expected = self._core, self._best.score
        threats = self._escapes.outlook(self._best.inputs, earlier)
        before = {threat.side: threat.after.peak for threat in threats}
        for threat in threats:
            peaks = core.problem.peaks(self._best.outputs)
            seen = peaks[threat.side]
            if threat.after.peak <= seen + _FORESEEN and KEPT < seen < _RUNAWAY:
                continue  # it is all within the horizon, where it was weighed against the others
            is_due = threat.is_due_to_move(is_imminent=seen >= _RUNAWAY)
            is_met = is_due and not self.gave_way and self._give_way(threat, peaks, before, earlier)
            peak = (threat.now if is_met else threat.after).peak
            if peak > (_FORESEEN if is_due else _FORESEEN_ANYWAY):
                self.foreseen = self.foreseen or (threat.side, peak)
        self.chosen = self._best
        core.plan[:], core.outputs[:] = self._best.inputs, self._best.outputs
        return status if self._best.score.keeps_limits and not self.foreseen else Status.INFEASIBLE

    def _give_way(
        self, threat: Threat, peaks: Array, before: dict[int, float], earlier: Array
    ) -> bool:
        """Plan again around a safer first move, unless other limits lose more than this gains.

        `peaks` are the plan's excesses within the horizon, and `before` those that come after it.
        """
        core, direct = self._core, self._best
        escape = self._escapes.give_way(direct.inputs[0], threat)
        self._best = self._nothing
        for start in (escape, np.vstack([escape[0], direct.inputs[1:]])):
            self._try(start, self._unblocked)
        core.plan[:] = self._best.inputs
        if self._best is not self._nothing:
            if not self._is_late and core.predict(
                self._unblocked, slopes=True, holds_first_move=True
            ):
                self._descend(self._unblocked, from_best=True)
            harm = core.problem.peaks(self._best.outputs) - np.maximum(peaks, 0)
            for other in self._escapes.outlook(self._best.inputs, earlier, threat.side):
                harm[other.side] = max(
                    harm[other.side], other.after.peak - before.get(other.side, 0)
                )
            harm[threat.side] = 0
            gain = threat.after.peak - threat.now.peak
            if direct.score.keeps_limits:  # a sure excess now is worse than a likely one later
                gain = min(gain / 10, _FORESEEN_ANYWAY)
            self.gave_way = bool(harm.max() <= max(KEPT, gain))
        self._best = self._best if self.gave_way else direct
        return self.gave_way


def _rank(score: Score) -> tuple[float, float]:
    return (0.0 if score.keeps_limits else score.excess), score.cost
