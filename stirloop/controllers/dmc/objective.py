"""DMC's cost and limits, and the quadratic program that minimises it for a linear prediction."""

from collections.abc import Sequence

import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.base.errors import InputError, Problems
from stirloop.controllers.dmc.settings import DmcSettings
from stirloop.controllers.law import Design, Sample
from stirloop.controllers.limits import InputLimits
from stirloop.controllers.qp import solve_qp
from stirloop.models.kernel import cells

_DEFAULT_MOVES = 5
_DEFAULT_MOVE_WEIGHT = 0.1
# Crossing a soft limit costs this many times as much, before squaring, as missing a setpoint.
_SOFT_WEIGHT = 100.0


def predicted_outputs(settings: DmcSettings, design: Design, known: Sequence[str]) -> list[str]:
    """The controlled outputs, then those that only have limits."""
    problems = Problems()
    problems.require_known("output_weights", settings.output_weights, design.controlled, "output")
    problems.require_known("move_weights", settings.move_weights, design.manipulated, "input")
    problems.require_known("output_limits", settings.output_limits, known, "output")
    problems.raise_any()
    return list(dict.fromkeys((*design.controlled, *settings.output_limits)))


class Objective:
    """sum |W (y + offset - goal)|^2 + |L du|^2 + |S (excess over the soft limits)|^2.

    A plan is (moves, inputs) and holds its last row; a prediction is (horizon, outputs). The
    arrays change only in place. `step_responses` is (cases, horizon, outputs, inputs), and sets
    the scale of the weights that the user did not give.
    """

    def __init__(
        self, settings: DmcSettings, design: Design, names: Sequence[str], step_responses: Array
    ) -> None:
        self.names = names
        self.horizon = horizon = step_responses.shape[1]
        self.moves = moves = settings.move_horizon or min(_DEFAULT_MOVES, horizon)
        if moves > horizon:
            raise InputError(f"{moves} is above the prediction horizon, {horizon}", "move_horizon")
        inputs = len(design.manipulated)
        unknowns = moves * inputs + horizon * len(settings.output_limits)
        capacity.require_at_most(unknowns, capacity.PLANNED_MOVES, "unknowns", "move_horizon")
        self._design = design
        self.spans = np.array([limits.span for limits in design.limits])
        self.weights = np.array(
            [settings.output_weights.get(n, float(n in design.controlled)) for n in names]
        )
        # Per output and input, the size of the response to a move over the whole span.
        sizes = np.linalg.norm(step_responses, axis=1).max(axis=0) * self.spans
        effects = np.linalg.norm(self.weights[:, None] * sizes, axis=0)
        if not effects.any():
            raise InputError(
                "no input moves a weighted output within the horizon; lengthen it, or give "
                "`initial` inputs at which they have an effect",
                "prediction_horizon",
            )
        defaults = _DEFAULT_MOVE_WEIGHT * effects / self.spans
        self.move_weights = np.array(
            [
                settings.move_weights.get(*pair)
                for pair in zip(design.manipulated, defaults, strict=True)
            ]
        )
        self.output_spans = np.where(sizes.max(axis=1) > 0, sizes.max(axis=1), 1.0)
        self.soft_weights = _SOFT_WEIGHT * effects.max() / self.output_spans
        unlimited = -np.inf, np.inf
        self.output_limits = np.array(
            [settings.output_limits.get(n, unlimited) for n in names]
        ).T.copy()
        self.goal = np.zeros((horizon, len(names)))
        self.offset = np.zeros(len(names))
        self.previous = np.zeros(inputs)
        self.input_limits = np.zeros((3, inputs))
        """Rows: lowest, highest, largest move."""

        self._limited = np.flatnonzero(
            np.tile([n in settings.output_limits for n in names], horizon)
        )
        self._differences = np.eye(moves * inputs) - np.eye(moves * inputs, k=-inputs)
        self._scales = np.tile(self.spans, moves)
        self._move_rows = (
            np.tile(self.move_weights, moves)[:, None] * self._differences * self._scales
        )
        self._move_hessian = self._move_rows.T @ self._move_rows
        self._places = [design.outputs.index(n) if n in design.outputs else None for n in names]
        ahead = design.sample_time * np.arange(1, horizon + 1)
        self.times = [ahead + (design.deadtime[i] if i is not None else 0.0) for i in self._places]
        """For each output, how far ahead each predicted sample will be seen."""
        self._offset, self._previous = cells(self.offset), cells(self.previous)
        self._constant_goal: list[float] | None = None
        self._limits: tuple[InputLimits, ...] = ()

    def refresh(self, sample: Sample) -> None:
        """Take the setpoints, offsets, limits and last command from the sample."""
        schedule = sample.schedule
        if sample.time < schedule.steady_from:
            self._constant_goal = None
            for index in range(len(sample.setpoint)):
                self.goal[:, index] = schedule.ahead(index, sample.time + self.times[index])
        elif sample.setpoint != self._constant_goal:
            self._constant_goal = sample.setpoint
            self.goal[:, : len(sample.setpoint)] = sample.setpoint
        for index, place in enumerate(self._places):
            if place is not None:
                self._offset[index] = sample.offset[place]
        for index, value in enumerate(sample.limiter.previous):
            self._previous[index] = value
        if sample.limiter.limits is not self._limits:
            self._limits = sample.limiter.limits
            self.input_limits[:] = np.array([item[:3] for item in self._limits]).T

    def make_feasible(self, plan: Array) -> None:
        """Limit a plan in place, as the loop would limit it move by move."""
        low, high, step = self.input_limits
        before = self.previous
        for row in plan:
            np.clip(np.clip(row, before - step, before + step), low, high, out=row)
            before = row

    def gain(self, slopes: Array) -> Array:
        """K, for which the unconstrained change of plan is K times the predicted error."""
        weighted = np.tile(self.weights, self.horizon)[:, None] * slopes * self._scales
        hessian = weighted.T @ weighted + self._move_hessian
        right = weighted.T * np.tile(self.weights, self.horizon)
        return np.asarray(self._scales[:, None] * np.linalg.lstsq(hessian, right)[0], dtype=float)

    def minimise(self, plan: Array, prediction: Array, slopes: Array) -> Array:
        """The best plan if the outputs are `prediction` + `slopes` @ (its change from `plan`)."""
        count, scales = plan.size, self._scales
        outputs = prediction + self.offset
        moves = np.diff(plan, axis=0, prepend=self.previous[None])
        scaled = slopes * scales
        weighted = (scaled.reshape(self.horizon, -1, count) * self.weights[:, None]).reshape(
            -1, count
        )
        hessian = weighted.T @ weighted + self._move_hessian
        gradient = weighted.T @ (self.weights * (outputs - self.goal)).ravel()
        gradient += self._move_rows.T @ (self.move_weights * moves).ravel()

        low, high, step = self.input_limits
        lows, highs = [((low - plan) / self.spans).ravel()], [((high - plan) / self.spans).ravel()]
        rows = np.zeros((0, count))
        if np.isfinite(step).any():
            # An input that starts outside its limits enters them at once, whatever its rate.
            room = np.tile(step, (self.moves, 1))
            room[0] = np.maximum(step, np.abs(np.clip(self.previous, low, high) - self.previous))
            rows = self._differences
            lows.append(((-room - moves) / self.spans).ravel())
            highs.append(((room - moves) / self.spans).ravel())
        if len(self._limited):
            hessian, gradient, rows = self._soften(
                hessian, gradient, rows, scaled, outputs, lows, highs
            )
        change = solve_qp(hessian, gradient, rows, np.concatenate(lows), np.concatenate(highs))
        best = plan + (change[:count] * scales).reshape(plan.shape)
        # Exactly on the limit, so that the next sample can tell which moves are pinned.
        near = 1e-8 * self.spans
        return np.where(best < low + near, low, np.where(best > high - near, high, best))

    def _soften(
        self,
        hessian: Array,
        gradient: Array,
        rows: Array,
        scaled: Array,
        outputs: Array,
        lows: list[Array],
        highs: list[Array],
    ) -> tuple[Array, Array, Array]:
        """Add one free slack per limited sample, so that the program is always feasible."""
        limited, count = self._limited, len(gradient)
        slacks = len(limited)
        spans = np.tile(self.output_spans, self.horizon)[limited]
        wider = np.zeros((count + slacks, count + slacks))
        wider[:count, :count] = hessian
        # A slack is in units of its own cost, which keeps the Hessian well scaled.
        size = hessian.diagonal().max() or 1.0
        wider[count:, count:] = size * np.eye(slacks)
        reach = np.sqrt(size) / np.tile(self.soft_weights, self.horizon)[limited] / spans
        rows = np.block(
            [
                [rows, np.zeros((len(rows), slacks))],
                [scaled[limited] / spans[:, None], np.diag(reach)],
            ]
        )
        for bounds, limit, free in zip(
            (lows, highs), self.output_limits, (-np.inf, np.inf), strict=True
        ):
            bounds.insert(1, np.full(slacks, free))
            bounds.append((limit - outputs).ravel()[limited] / spans)
        return wider, np.concatenate([gradient, np.zeros(slacks)]), rows

    def display(self, plan: Array, prediction: Array) -> dict[str, dict[str, list[float]]]:
        """For each signal, the seconds ahead and the values then."""
        starts = (self._design.sample_time * np.arange(self.moves)).tolist()
        signals = zip(self.names, self.times, (prediction + self.offset).T, strict=True)
        inputs = zip(self._design.manipulated, plan.T, strict=True)
        return {name: {"ahead_s": t.tolist(), "values": y.tolist()} for name, t, y in signals} | {
            name: {"ahead_s": starts, "values": u.tolist()} for name, u in inputs
        }


def dynamic_matrix(step_response: Array, moves: int) -> Array:
    """The prediction's slopes for a plan, from a (horizon, outputs, inputs) response."""
    horizon, outputs, inputs = step_response.shape
    by_move = np.zeros((horizon, outputs, moves + 1, inputs))
    for move in range(moves):
        by_move[move:, :, move] = step_response[: horizon - move]
    return (by_move[:, :, :-1] - by_move[:, :, 1:]).reshape(horizon * outputs, moves * inputs)
