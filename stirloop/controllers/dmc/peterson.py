"""The iterations of Peterson, Hernandez, Arkun and Schork (1992), which find a root."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.dmc.dynamic_matrix import DenseProgram, unconstrained_gain
from stirloop.controllers.law import LawError, Status
from stirloop.controllers.optimal.core import Core

# Below this share of the span, a move is too small to divide by.
_SMALLEST_MOVE = 1e-7


class Budget(NamedTuple):
    iterations: int
    tolerance: float


class Outcome(NamedTuple):
    status: Status
    iterations: int
    spectral_radius: float


class Peterson:
    """Linear DMC with a disturbance that makes its prediction equal the nonlinear model's.

    du = K (goal - y_past - d_ext - d_nl), and d_nl is driven to a root of
    h = y_nl(du) - (y_past + A du + d_nl), by adding beta h (eq 10) or by Broyden's secant method
    (eq 28). A is the model's step response with the input held. With a single unknown it is
    instead carried over as (y_nl - y_past) / move (eqs 34 and 35).
    """

    def __init__(
        self, core: Core, output_spans: Array, budget: Budget, beta: float, secant: bool
    ) -> None:
        self._core, self._program, self._budget = core, DenseProgram(core.problem), budget
        self._beta, self._secant = beta, secant
        self._scales = np.tile(output_spans, core.problem.horizon)
        self._coefficients: Array | None = None

    def start(self) -> None:
        self._coefficients = None

    def solve(self, out_of_time: Callable[[], bool]) -> Outcome:
        """Leaves its answer in the core's plan, which is unchanged if there is none."""
        core, problem, plan = self._core, self._core.problem, self._core.plan
        shifted, blocks = plan.copy(), problem.blocks
        plan[:] = problem.previous
        if not core.predict(slopes=True):
            plan[:] = shifted
            return Outcome(Status.FALLBACK, 0, math.nan)
        held, past = plan[np.cumsum(blocks) - 1], core.outputs.copy()
        matrix = core.slopes() if self._coefficients is None else self._coefficients
        # In units of each output's span; `updates` holds Broyden's rank-one terms.
        disturbance, step, before = np.zeros((3, past.size))
        updates: list[tuple[Array, Array]] = []
        for iteration in range(1, self._budget.iterations + 1):
            base = past + (disturbance * self._scales).reshape(past.shape)
            try:
                levels = self._program.minimise(held, base, matrix)
            except LawError:  # the iteration has diverged
                break
            plan[:] = np.repeat(levels, blocks, axis=0)
            if not core.predict():
                break
            move = (levels - held).ravel()
            residual = ((core.outputs - base).ravel() - matrix @ move) / self._scales
            if np.abs(residual).max() <= self._budget.tolerance:
                if move.size == 1 and abs(move[0]) > _SMALLEST_MOVE * problem.spans[0]:
                    self._coefficients = (core.outputs - past).reshape(-1, 1) / move[0]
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
        core = self._core
        if not core.predict(slopes=True):
            return math.inf
        if not np.isfinite(slopes := core.slopes()).all():
            return math.inf
        values = np.linalg.eigvals(unconstrained_gain(core.problem, matrix) @ (matrix - slopes))
        if len(matrix) > len(values):
            values = np.append(values, 0.0)
        return float(np.abs(1 - self._beta + self._beta * values).max())
