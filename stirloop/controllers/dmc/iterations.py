"""The ways in which nonlinear DMC improves a plan. Each leaves its answer in `Horizon.plan`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.dmc.horizon import Horizon
from stirloop.controllers.dmc.objective import Objective
from stirloop.controllers.law import LawError, Status
from stirloop.models.kernel import cells

# Below this share of the span, a move is too small to divide by.
_SMALLEST_MOVE = 1e-7
# A step may cost more than the last one, but not more than the worst of this many.
_COSTS_REMEMBERED = 3


class Budget(NamedTuple):
    iterations: int
    tolerance: float


class Outcome(NamedTuple):
    status: Status
    iterations: int
    spectral_radius: float = math.nan


class Newton:
    """Gauss-Newton from the shifted plan, with exact slopes and a non-monotone line search."""

    def __init__(self, horizon: Horizon, objective: Objective, budget: Budget) -> None:
        self._horizon, self._objective, self._budget = horizon, objective, budget
        self._plan, self._candidate = cells(horizon.plan), cells(horizon.candidate)

    def start(self) -> None:
        """It keeps nothing between samples."""

    def solve(self, out_of_time: Callable[[], bool]) -> Outcome:
        horizon, plan = self._horizon, self._horizon.plan
        tolerance = self._budget.tolerance
        cost, size = horizon.evaluate()
        if size <= tolerance:
            self._plan[:] = self._candidate
            return _AT_ONCE
        if cost == math.inf:
            raise LawError("the model has no finite prediction from here")
        costs, best, accepted = [cost], plan.copy(), plan.copy()
        for iteration in range(1, self._budget.iterations + 1):
            if cost <= max(costs[-_COSTS_REMEMBERED:]):
                if iteration > 1:
                    costs.append(cost)
                accepted[:] = plan
                if math.isnan(size):
                    plan[:] = self._objective.minimise(plan, horizon.prediction, horizon.slopes())
                    size = horizon.size_of(plan - accepted)
                else:
                    plan[:] = horizon.candidate
            else:
                plan[:] = accepted + 0.3 * (plan - accepted)
                size = horizon.size_of(plan - accepted)
            if size <= tolerance:
                return Outcome(Status.OK, iteration)
            cost, size = horizon.evaluate()
            if cost < min(costs):
                best[:] = plan
            if out_of_time():
                break
        plan[:] = best
        improved = min(*costs, cost) < costs[0]
        return Outcome(Status.UNCONVERGED if improved else Status.FALLBACK, iteration)


_AT_ONCE = Outcome(Status.OK, 1)


class Peterson:
    """Linear DMC with a disturbance that makes its prediction equal the nonlinear model's.

    Peterson, Hernandez, Arkun and Schork (1992): du = K (goal - y_past - d_ext - d_nl), and d_nl
    is driven to a root of h = y_nl(du) - (y_past + A du + d_nl), by adding beta h (eq 10) or by
    Broyden's secant method (eq 28). A is the model's step response with the input held. With a
    single unknown it is instead carried over as (y_nl - y_past) / move (eqs 34 and 35).
    """

    def __init__(
        self, horizon: Horizon, objective: Objective, budget: Budget, beta: float, secant: bool
    ) -> None:
        self._horizon, self._objective, self._budget = horizon, objective, budget
        self._beta, self._secant = beta, secant
        self._scales = np.tile(objective.output_spans, objective.horizon)
        self._coefficients: Array | None = None

    def start(self) -> None:
        self._coefficients = None

    def solve(self, out_of_time: Callable[[], bool]) -> Outcome:
        horizon, objective, plan = self._horizon, self._objective, self._horizon.plan
        shifted = plan.copy()
        plan[:] = objective.previous
        held = plan.copy()
        if horizon.evaluate()[0] == math.inf:
            raise LawError("the model has no finite prediction from here")
        past = horizon.prediction.copy()
        matrix = horizon.slopes().copy() if self._coefficients is None else self._coefficients
        # In units of each output's span; `updates` holds Broyden's rank-one terms.
        disturbance, step, before = np.zeros((3, past.size))
        updates: list[tuple[Array, Array]] = []
        for iteration in range(1, self._budget.iterations + 1):
            base = past + (disturbance * self._scales).reshape(past.shape)
            plan[:] = objective.minimise(held, base, matrix)
            if horizon.evaluate()[0] == math.inf:
                break
            move = (plan - held).ravel()
            residual = ((horizon.prediction - base).ravel() - matrix @ move) / self._scales
            if np.abs(residual).max() <= self._budget.tolerance:
                if move.size == 1 and abs(move[0]) > _SMALLEST_MOVE * objective.spans[0]:
                    self._coefficients = (horizon.prediction - past).reshape(-1, 1) / move[0]
                return Outcome(Status.OK, iteration, self._spectral_radius(matrix))
            if self._secant and iteration > 1:
                self._broyden(updates, step, residual - before)
            step, before = (
                self._beta * residual + sum(a * (b @ residual) for a, b in updates),
                residual,
            )
            disturbance += step
            if out_of_time():
                break
        radius = self._spectral_radius(matrix)
        self._coefficients, plan[:] = None, shifted
        return Outcome(Status.FALLBACK, iteration, radius)

    def _broyden(self, updates: list[tuple[Array, Array]], step: Array, change: Array) -> None:
        """Update B = beta I + sum(a b'), minus the inverse Jacobian, so that B change = -step."""
        image = self._beta * change + sum(a * (b @ change) for a, b in updates)
        row = self._beta * step + sum(b * (a @ step) for a, b in updates)
        if (denominator := row @ change) != 0:
            updates.append((-(step + image) / denominator, row))

    def _spectral_radius(self, matrix: Array) -> float:
        """Of the fixed-point map off the limits, (1 - beta) I + beta (A - S) K. Eq 20 has -A."""
        slopes = self._horizon.slopes()
        if not np.isfinite(slopes).all():
            return math.inf
        values = np.linalg.eigvals(self._objective.gain(matrix) @ (matrix - slopes))
        if len(matrix) > len(values):
            values = np.append(values, 0.0)
        return float(np.abs(1 - self._beta + self._beta * values).max())
