"""The nonlinear model over the prediction horizon: outputs, slopes, cost and a first step."""

import math
from typing import Any

import casadi as ca
import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.controllers.dmc.objective import Objective
from stirloop.controllers.dmc.riccati import riccati_step
from stirloop.controllers.law import Design, Sample
from stirloop.models.integrator import adaptive_flow
from stirloop.models.kernel import Kernel, cells

# A fixed step is trusted while its error estimate stays below these shares of each state's
# change over the step and of its size. Beyond them the adaptive method predicts instead.
_ERROR_OF_CHANGE, _ERROR_OF_SIZE = 2e-2, 1e-4
_ADAPTIVE_TOLERANCE = 1e-6
_MOST_SUBSTEPS = 6
# Substeps are one time constant at most, and down to this share of it while they cost little.
_FINE_STEP, _CHEAP_WORK = 0.05, 10_000
_MOST_EXPLICIT_STATES = 60
# The sweep's graph grows with the cube of the states; beyond this the QP is quicker.
_MOST_SWEPT_STATES = 16
# Later moves are refined again before they are applied, so they count less towards convergence.
_LATER_MOVES = 0.01


class Horizon:
    """`evaluate` runs the model under `plan`. `fastest_rate` is the size of its fastest pole."""

    def __init__(
        self, design: Design, sample: Sample, objective: Objective, fastest_rate: float
    ) -> None:
        model, inputs = design.model, len(design.manipulated)
        states, outputs = len(model.states), len(objective.names)
        horizon, moves = objective.horizon, objective.moves
        entries = horizon * (states + outputs) * (states + inputs + moves * inputs)
        capacity.require_at_most(
            entries, capacity.PREDICTION_ENTRIES, "slopes", "prediction_horizon"
        )
        self._design, self._objective = design, objective
        self.plan = np.zeros((moves, inputs))
        self.candidate = np.zeros((moves, inputs))
        """The plan after the sweep's step, if `evaluate` says that it is optimal."""
        self.prediction = np.zeros((horizon, outputs))
        stages = np.zeros(horizon * (states + outputs) * (states + inputs))
        summary = np.zeros(4)
        self._cells = cells(summary)
        constants = [
            objective.weights,
            objective.soft_weights,
            objective.move_weights,
            objective.spans,
        ]
        arguments = [
            sample.state,
            sample.inputs,
            sample.parameters,
            np.concatenate([[design.model_step], model.state_scales]),
            self.plan,
            objective.previous,
            objective.goal,
            objective.offset,
            objective.input_limits,
            objective.output_limits,
            *constants,
        ]
        results = [summary, self.candidate, self.prediction, stages]
        stiffness = fastest_rate * design.model_step
        work = horizon * (1 + states) * model.function("rate", [model.rhs]).n_instructions()
        affordable = min(_CHEAP_WORK // work, math.ceil(stiffness / _FINE_STEP), _MOST_SUBSTEPS)
        substeps = max(1, math.ceil(stiffness), affordable)
        stage_functions = [self._adaptive_stage()]
        if substeps <= _MOST_SUBSTEPS and states <= _MOST_EXPLICIT_STATES:
            stage_functions.insert(0, self._explicit_stage(substeps))
        first, *spare = map(self._graph, stage_functions)
        self._kernels = [Kernel(first, arguments, results, compile=True)]
        self._kernels += [Kernel(item, arguments, results) for item in spare]
        chosen = np.minimum(np.arange(horizon), moves - 1)
        selectors = np.eye(moves * inputs).reshape(moves, inputs, -1)[chosen].transpose(0, 2, 1)
        self._condense = Kernel(self._condensing(), [stages, np.ascontiguousarray(selectors)])

    def evaluate(self) -> tuple[float, float]:
        """The plan's cost, and the size of the step to `candidate` (NaN: that is not optimal)."""
        for kernel in self._kernels:
            kernel.run()
            cost, error, optimal, size = self._cells
            if error <= 1:
                return cost, size if optimal else math.nan
        return math.inf, math.nan

    def size_of(self, change: Array) -> float:
        """The size of a change of plan, as `evaluate` measures it."""
        scaled = change / self._objective.spans
        return math.hypot(np.linalg.norm(scaled[0]), _LATER_MOVES * np.linalg.norm(scaled))

    def slopes(self) -> Array:
        """d prediction / d plan at the last evaluation, both flattened."""
        self._condense.run()
        return self._condense.results[0].reshape(self.plan.size, -1).T

    def _explicit_stage(self, substeps: int) -> Any:
        """Classical Runge-Kutta. The slope at its end gives a third-order error estimate.

        It integrates [x, dx/d(x0, u)] together. That is the step's exact derivative, in far fewer
        operations than differentiating it takes.
        """
        model, inputs = (
            self._design.model,
            self._design.model.input_vector(self._design.manipulated),
        )
        states = len(model.states)
        constants = ca.SX.sym("constants", 1 + states)
        slopes = [ca.jacobian(model.rhs, item) for item in (model.x, inputs)]
        function = ca.Function("rate", [model.x, model.u, model.p], [model.rhs, *slopes])

        def rate(point: Any) -> Any:
            value, by_state, by_input = function(point[:, 0], model.u, model.p)
            return ca.horzcat(value, ca.SX(states, states), by_input) + ca.horzcat(
                ca.SX(states, 1), by_state @ point[:, 1:]
            )

        point = ca.horzcat(model.x, ca.SX.eye(states), ca.SX(states, inputs.numel()))
        step, first, error = constants[0] / substeps, rate(point), 0
        for _ in range(substeps):
            second = rate(point + step / 2 * first)
            third = rate(point + step / 2 * second)
            fourth = rate(point + step * third)
            change = step / 6 * (first + fourth + 2 * (second + third))
            point = point + change
            first = rate(point)
            size = ca.fmax(ca.fabs(point[:, 0]), constants[1:])
            allowed = _ERROR_OF_CHANGE * ca.fabs(change[:, 0]) + _ERROR_OF_SIZE * size
            error += ca.sumsqr(step / 6 * (fourth - first)[:, 0] / allowed) / substeps
        return self._stage([model.x, model.u, model.p, constants], point[:, 0], point[:, 1:], error)

    def _adaptive_stage(self) -> Any:
        model = self._design.model
        sizes = (model.x.numel(), model.u.numel(), model.p.numel(), 1 + model.x.numel())
        x, u, p, constants = symbols = [ca.MX.sym("v", size) for size in sizes]
        end = adaptive_flow(model, _ADAPTIVE_TOLERANCE)(x, u, p, constants[0], constants[1:])
        columns = [*range(x.numel()), *(x.numel() + slot for slot in self._slots())]
        slopes = ca.jacobian(end, ca.vertcat(x, u), {"allow_reverse": False})[:, columns]
        return self._stage(symbols, end, slopes, 0 * end[0])

    def _stage(self, symbols: list[Any], end: Any, slopes: Any, error: Any) -> Any:
        """(x, u, p, constants) -> the next state, the outputs, their slopes and the error."""
        model, (x, u, p, _) = self._design.model, symbols
        outputs = model.output_vector(self._objective.names)
        direct = ca.jacobian(outputs, model.input_vector(self._design.manipulated))
        results = [
            outputs,
            ca.jacobian(outputs, model.x),
            ca.horzcat(ca.SX(outputs.numel(), x.numel()), direct),
        ]
        seen, by_state, by_input = ca.Function("outputs", [model.x, model.u, model.p], results)(
            end, u, p
        )
        results = [end, seen, ca.vertcat(slopes, by_state @ slopes + by_input), error]
        return ca.Function("stage", symbols, list(map(ca.densify, results)), {"cse": True})

    def _slots(self) -> list[int]:
        return [self._design.model.input_names.index(name) for name in self._design.manipulated]

    def _graph(self, stage: Any) -> Any:
        planned, inputs = self.plan.shape
        horizon, outputs = self.prediction.shape
        x, u, p, constants = (ca.MX.sym("v", stage.size1_in(index)) for index in range(4))
        shapes = [(inputs, planned), (inputs, 1), (outputs, horizon), (outputs, 1), (inputs, 3)]
        shapes += [(outputs, 2), (outputs, 1), (outputs, 1), (inputs, 1), (inputs, 1)]
        symbols = [ca.MX.sym("v", *shape) for shape in shapes]
        plan, previous, goal, offset, limits, output_limits = symbols[:6]
        weights, soft_weights, move_weights, spans = symbols[6:]

        schedule = ca.repmat(u, 1, horizon)
        schedule[self._slots(), :] = plan[:, [min(k, planned - 1) for k in range(horizon)]]
        _, prediction, slopes, errors = stage.mapaccum(horizon)(x, schedule, p, constants)

        def moves_of(values: Any) -> Any:
            return values - ca.horzcat(previous, values)[:, :planned]

        def excess(values: Any, bounds: Any) -> Any:
            return ca.fmax(ca.fmax(values - bounds[:, 1], bounds[:, 0] - values), 0)

        seen, moves = prediction + offset, moves_of(plan)
        cost = ca.sumsqr(weights * (seen - goal)) + ca.sumsqr(move_weights * moves)
        cost += ca.sumsqr(soft_weights * excess(seen, output_limits))
        change, optimal = ca.MX.zeros(inputs, planned), ca.MX(0)
        if x.numel() + inputs <= _MOST_SWEPT_STATES:
            change, response, leaves = riccati_step(
                slopes, seen - goal, plan, moves, weights, move_weights, limits[:, :2]
            )
            broken = ca.sumsqr(excess(plan + change, limits))
            broken += ca.sumsqr(ca.fmax(ca.fabs(moves_of(plan + change)) - limits[:, 2], 0))
            broken += ca.sumsqr(excess(seen + response, output_limits))
            optimal = broken + leaves == 0
        size = ca.norm_2(ca.vertcat(change[:, 0] / spans, _LATER_MOVES * ca.vec(change / spans)))
        finite = cost + ca.sum2(errors) < math.inf  # mmax passes over NaN
        summary = ca.vertcat(cost, ca.if_else(finite, ca.mmax(errors), 2), optimal, size)
        results = [ca.densify(item) for item in (summary, plan + change, prediction, slopes)]
        return ca.Function("horizon", [x, u, p, constants, *symbols], results)

    def _condensing(self) -> Any:
        """(stage slopes, selectors of each sample's inputs) -> the slopes' transpose."""
        (horizon, outputs), inputs = self.prediction.shape, self.plan.shape[1]
        states = len(self._design.model.states)
        carried = ca.MX.sym("carried", states, self.plan.size)
        slopes = ca.MX.sym("slopes", states + outputs, states + inputs)
        selector = ca.MX.sym("selector", inputs, self.plan.size)
        product = slopes @ ca.vertcat(carried, selector)
        stage = ca.Function(
            "carry", [carried, slopes, selector], [product[:states, :], product[states:, :].T]
        )
        every = [
            ca.MX.sym("v", item.size1(), item.size2() * horizon) for item in (slopes, selector)
        ]
        rows = stage.mapaccum(horizon)(ca.MX.zeros(carried.shape), *every)[1]
        return ca.Function("condense", every, [ca.densify(rows)])
