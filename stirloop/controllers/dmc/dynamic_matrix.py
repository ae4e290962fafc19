"""DMC's problem for a prediction that is linear in the moves, as one dense quadratic program.

A measured step response has no states, and Peterson's iterations have a matrix of their own.
"""

from collections.abc import Sequence

import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.controllers.optimal.problem import LIMIT_WEIGHT, ControlProblem
from stirloop.controllers.qp import solve_qp


def dynamic_matrix(step_response: Array, blocks: Sequence[int]) -> Array:
    """The outputs' slopes to each block's inputs, from a (horizon, outputs, inputs) response."""
    horizon, outputs, inputs = step_response.shape
    by_move = np.zeros((horizon, outputs, len(blocks) + 1, inputs))
    for move, start in enumerate(np.cumsum([0, *blocks[:-1]])):
        by_move[start:, :, move] = step_response[: horizon - start]
    return (by_move[:, :, :-1] - by_move[:, :, 1:]).reshape(horizon * outputs, -1)


def unconstrained_gain(problem: ControlProblem, slopes: Array) -> Array:
    """K, for which the change of each block's inputs is K times the predicted error."""
    weights, scales = np.tile(problem.weights, problem.horizon), _scales(problem)
    weighted, move_rows = weights[:, None] * slopes * scales, _move_rows(problem)
    hessian = weighted.T @ weighted + move_rows.T @ move_rows
    return np.asarray(scales[:, None] * np.linalg.lstsq(hessian, weighted.T * weights)[0], float)


def _scales(problem: ControlProblem) -> Array:
    return np.tile(problem.spans, len(problem.blocks))


def _differences(problem: ControlProblem) -> Array:
    count = len(problem.blocks) * len(problem.spans)
    return np.eye(count) - np.eye(count, k=-len(problem.spans))


def _move_rows(problem: ControlProblem) -> Array:
    weights = np.tile(problem.move_weights, len(problem.blocks))
    return np.asarray(weights[:, None] * _differences(problem) * _scales(problem))


class DenseProgram:
    """Its `levels` have a row of inputs for each block."""

    def __init__(self, problem: ControlProblem) -> None:
        self._problem = problem
        limited = np.isfinite(problem.output_limits).any(axis=0)
        self._limited = np.flatnonzero(np.tile(limited, problem.horizon))
        unknowns = len(problem.blocks) * len(problem.spans) + len(self._limited)
        capacity.require_at_most(unknowns, capacity.PLANNED_MOVES, "unknowns", "move_horizon")
        self._differences, self._move_rows = _differences(problem), _move_rows(problem)
        self._move_hessian = self._move_rows.T @ self._move_rows

    def minimise(self, levels: Array, prediction: Array, slopes: Array) -> Array:
        """The best levels, if the outputs are `prediction` + `slopes` @ (their change)."""
        problem, count = self._problem, levels.size
        spans, outputs = problem.spans, prediction + problem.offset
        moves = np.diff(levels, axis=0, prepend=problem.previous[None])
        scaled = slopes * _scales(problem)
        weighted = np.tile(problem.weights, problem.horizon)[:, None] * scaled
        errors = (problem.weights * (outputs - problem.goal)).ravel()
        hessian = weighted.T @ weighted + self._move_hessian
        gradient = weighted.T @ errors + self._move_rows.T @ (problem.move_weights * moves).ravel()

        low, high, step = problem.input_limits
        lows, highs = [((low - levels) / spans).ravel()], [((high - levels) / spans).ravel()]
        rows = np.zeros((0, count))
        if np.isfinite(step).any():
            # An input that starts outside its limits enters them at once, whatever its rate.
            room = np.tile(step, (len(levels), 1))
            entry = np.abs(np.clip(problem.previous, low, high) - problem.previous)
            room[0], rows = np.maximum(step, entry), self._differences
            lows.append(((-room - moves) / spans).ravel())
            highs.append(((room - moves) / spans).ravel())
        if slacks := len(self._limited):
            # A free slack for each limited sample, in units of its own cost, keeps it feasible.
            scales = np.tile(problem.limit_scales, problem.horizon)[self._limited]
            size = hessian.diagonal().max() or 1.0
            weight = LIMIT_WEIGHT * max(1.0, float(np.linalg.norm(errors)))
            beside = np.zeros((count, slacks))
            hessian = np.block([[hessian, beside], [beside.T, size * np.eye(slacks)]])
            gradient = np.concatenate([gradient, np.zeros(slacks)])
            soft = [
                scaled[self._limited] / scales[:, None],
                np.sqrt(size / weight) * np.eye(slacks),
            ]
            rows = np.block([[rows, np.zeros((len(rows), slacks))], soft])
            for bounds, limit, free in zip(
                (lows, highs), problem.output_limits, (-np.inf, np.inf), strict=True
            ):
                bounds.insert(1, np.full(slacks, free))
                bounds.append((limit - outputs).ravel()[self._limited] / scales)
        change = solve_qp(hessian, gradient, rows, np.concatenate(lows), np.concatenate(highs))
        best, near = levels + change[:count].reshape(levels.shape) * spans, 1e-8 * spans
        return np.where(best < low + near, low, np.where(best > high - near, high, best))
