"""Runs of the nonlinear model away from its steady state and back, stiff or not."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.sampling import Stretch
from stirloop.base.arrays import Array
from stirloop.models.kernel import Kernel
from stirloop.models.model import Model

BLOCK = 250
"""Samples from one call of the integrator. Being fixed, it lets one kernel serve every grid."""

_TOLERANCE = 1e-7
_AT_REST = 1e-7  # of each state's peak; a gramian sums squares, so the rest is rounding
_SMALLEST_AMPLITUDE = 1e-4  # below it, the tolerance would ask for more digits than states have
_RETURNED = 0.01


@dataclass(frozen=True)
class Run:
    """Scaled deviations from the steady state, with a column for the start and for each sample.

    The columns stop early once the run is at rest. They hold NaN if it has no finite solution.
    """

    states: Array
    outputs: Array

    @property
    def returned(self) -> bool:
        sizes = np.abs(self.states)
        return bool(sizes[:, -1].max() <= _RETURNED * sizes.max() + 1e-12)


class Runner:
    """Integrates deviations rather than states, so a small run is as accurate as a large one."""

    def __init__(self, point: OperatingPoint) -> None:
        self._point = point
        self._state_scales, self._output_scales = point.state_scales, point.output_scales[:, None]
        self._steady_outputs = np.array([[point.steady.outputs[name]] for name in point.outputs])
        self._parameters = point.model.parameter_values
        self._kernel = Kernel(_block(point.model, point.outputs), compile=True)

    def run(
        self,
        start: Array,
        amplitude: float,
        grid: Sequence[Stretch],
        pulse: tuple[Array, Stretch] | None = None,
    ) -> Run:
        """From the scaled deviation `start`, first under the pulse's inputs and then on `grid`.

        `amplitude` is the rough size of the scaled deviations, to which tolerances are relative.
        """
        amplitude = max(amplitude, _SMALLEST_AMPLITUDE)
        steady, units = self._point.steady, self._state_scales * amplitude
        legs = [(steady.inputs, stretch) for stretch in grid]
        states, outputs = [start[:, None] / amplitude], list[Array]()
        peaks = np.abs(states[0][:, 0])
        for inputs, (step, samples) in _blocks([pulse, *legs] if pulse else legs):
            stride = BLOCK // samples
            last = states[-1][:, -1]
            path, measured = self._kernel(
                last, inputs, self._parameters, steady.state, units, step * BLOCK / stride
            )
            wanted = slice(stride, stride * samples + 1, stride)
            if not outputs:
                outputs.append(measured[:, :1].copy())
            states.append(path[:, wanted].copy())
            outputs.append(measured[:, wanted].copy())
            sizes = np.abs(states[-1])
            peaks = np.maximum(peaks, sizes.max(axis=1))
            if inputs is steady.inputs and not (sizes[:, -1] > _AT_REST * peaks).any():
                break
        deviations = (np.hstack(outputs) - self._steady_outputs) / self._output_scales
        return Run(np.hstack(states) * amplitude, deviations)


def _blocks(legs: Sequence[tuple[Array, Stretch]]) -> Iterator[tuple[Array, Stretch]]:
    for inputs, (step, samples) in legs:
        for done in range(0, samples, BLOCK):
            yield inputs, Stretch(step, min(BLOCK, samples - done))


def _block(model: Model, outputs: Sequence[str]) -> Any:
    """(z, u, p, origin, units, interval) -> z and y at BLOCK + 1 times; x = origin + units z."""
    z, origin, units = (ca.SX.sym(name, len(model.states)) for name in ("z", "origin", "units"))
    interval = ca.SX.sym("interval")
    given = [model.u, model.p, origin, units, interval]
    rate, y = ca.substitute(
        [model.rhs, model.output_vector(outputs)], [model.x], [origin + units * z]
    )
    problem = {"x": z, "p": ca.vertcat(*given), "ode": ca.cse(interval * rate / units)}
    options = {
        "reltol": _TOLERANCE,
        "abstol": _TOLERANCE / 100,
        "min_step_size": 1e-30,
        "show_eval_warnings": False,
    }
    times = (np.arange(1, BLOCK + 1) / BLOCK).tolist()
    solver = ca.integrator("solver", "rosenbrock", problem, 0, times, options)
    measure = ca.Function("measure", [z, problem["p"]], [ca.densify(y)])
    arguments = [ca.MX.sym("v", item.numel()) for item in (z, *given)]
    start, constants = arguments[0], ca.vertcat(*arguments[1:])
    path = ca.horzcat(start, solver(x0=start, p=constants)["xf"])
    measured = measure.map("measured", "serial", BLOCK + 1, [1], [])(path, constants)
    return ca.Function("block", arguments, [path, measured])
