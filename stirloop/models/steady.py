"""Steady states, at given inputs or at given outputs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.errors import StirloopError
from stirloop.models.integrator import adaptive_flow
from stirloop.models.kernel import Kernel
from stirloop.models.model import Model
from stirloop.models.sharing import Shared

_SMALLEST_STRIDE = 1e-4
_ROUNDING = 0.02  # of values that were printed to two or three digits
_BRANCHES = Shared[tuple[Array, bool]](1000)


class NoSteadyStateError(StirloopError):
    """None was found. `nearest` is where the branch ends on the way there, if one was followed."""

    def __init__(self, message: str, nearest: "SteadyState | None" = None) -> None:
        super().__init__(message)
        self.nearest = nearest


@dataclass(frozen=True)
class SteadyState:
    state: Array
    inputs: Array
    outputs: dict[str, float]


class SteadyStates:
    """Finds a model's steady states, staying on the branch of the one it starts from.

    With `free` inputs and as many `fixed` outputs, `at_outputs` solves for those inputs.
    """

    def __init__(self, model: Model, free: Sequence[str] = (), fixed: Sequence[str] = ()) -> None:
        model.require_small()
        self._model = model
        self._free = [model.input_names.index(name) for name in free]
        self._fixed = tuple(fixed)
        self._parameters = model.parameter_values
        self._scales = np.array([v.scale for v in model.states + model.inputs])
        residual = ca.vertcat(model.rhs, model.output_vector(fixed))
        slopes = ca.jacobian(residual, ca.vertcat(model.x, model.u))
        self._residual = Kernel(model.function("residual", [residual, slopes]))
        self._outputs = Kernel(model.output_function(model.outputs))
        self._problem = (
            model.equations,
            tuple(self._free),
            tuple(map(model.output_names.index, fixed)),
            model.values,
        )
        """All on which a branch depends."""

    def nominal(self) -> SteadyState:
        """The steady state at the initial inputs: near the initial state, or where that leads.

        An integrating process has none if its published inputs are rounded. It gets the nearest.
        """
        for guess in self._guesses():
            point = self._newton(np.concatenate([guess, self._model.initial_inputs]), None)
            if point is not None:
                return self._describe(point)
        if (point := self._rounded()) is not None:
            return self._describe(point)
        raise NoSteadyStateError("the model has no steady state near its initial values")

    def at_inputs(self, inputs: Array, start: SteadyState | None = None) -> SteadyState:
        """The steady state at these values of all the inputs, followed from `start`."""
        start = start or self.nominal()
        return self._follow(start, start.inputs, np.asarray(inputs, dtype=float), by_output=False)

    def at_outputs(
        self, outputs: Mapping[str, float], start: SteadyState | None = None
    ) -> SteadyState:
        """The steady state at these values of the fixed outputs, followed from `start`."""
        start = start or self.nominal()
        origin = np.array([start.outputs[name] for name in self._fixed])
        target = np.array([outputs[name] for name in self._fixed], dtype=float)
        return self._follow(start, origin, target, by_output=True)

    def _rounded(self) -> Array | None:
        start = np.concatenate([self._model.initial_state, self._model.initial_inputs])
        free = self._free or range(len(self._model.inputs))
        point = self._newton(start, None, free=free)
        is_near = point is not None and np.all(np.abs(point - start) <= _ROUNDING * self._scales)
        return point if is_near else None

    def _guesses(self) -> Iterator[Array]:
        model = self._model
        state, inputs = model.initial_state, model.initial_inputs
        yield state
        slopes = self._residual(state, inputs, self._parameters)[1][: len(state), : len(state)]
        if not np.isfinite(slopes).all():
            return
        rate = np.abs(np.linalg.eigvals(slopes)).max() or 1.0
        flow = Kernel(adaptive_flow(model, 1e-5))
        for decade in range(6):
            state = flow(state, inputs, self._parameters, 10**decade / rate, model.state_scales)[0]
            yield state.copy()

    def _follow(
        self, start: SteadyState, origin: Array, target: Array, *, by_output: bool
    ) -> SteadyState:
        first = np.concatenate([start.state, start.inputs])
        key = self._problem, by_output, *(item.tobytes() for item in (first, origin, target))
        point, arrived = _BRANCHES.get(
            key, lambda: self._continue(first, origin, target, by_output)
        )
        end = self._describe(point.copy())
        if not arrived:
            raise NoSteadyStateError("the branch of steady states ends before that value", end)
        return end

    def _continue(
        self, point: Array, origin: Array, target: Array, by_output: bool
    ) -> tuple[Array, bool]:
        """Natural continuation. A jump or a change of orientation means another branch."""
        count = len(self._model.states)
        orientation = self._orientation(point, by_output)
        done, stride = 0.0, 0.25
        while done < 1:
            reach = min(1.0, done + stride)
            goal = origin + reach * (target - origin) if reach < 1 else target
            guess = point if by_output else np.concatenate([point[:count], goal])
            found = self._newton(guess, goal if by_output else None, iterations=8)
            if found is not None and orientation in (0, self._orientation(found, by_output)):
                point, done, stride = found, reach, min(0.25, 2 * stride)
            elif (stride := stride / 2) < _SMALLEST_STRIDE:
                return point, False
        return point, True

    def _system(
        self, point: Array, outputs: Array | None, free: Sequence[int] = ()
    ) -> tuple[Array, Array, list[int]]:
        """The residual, its Jacobian, and the places in `point` of the unknowns."""
        count = len(self._model.states)
        residual, slopes = self._residual(point[:count], point[count:], self._parameters)
        slopes = slopes.reshape(len(residual), -1)
        unknowns = list(range(count))
        if outputs is None:
            unknowns += [count + index for index in free]
            return residual[:count], slopes[:count, unknowns], unknowns
        unknowns += [count + index for index in self._free]
        return residual - np.concatenate([np.zeros(count), outputs]), slopes[:, unknowns], unknowns

    def _orientation(self, point: Array, by_output: bool) -> float:
        slopes = self._system(point, np.zeros(len(self._fixed)) if by_output else None)[1]
        square = slopes.shape[0] == slopes.shape[1] and np.isfinite(slopes).all()
        return float(np.linalg.slogdet(slopes)[0]) if square else 0.0

    def _newton(
        self, guess: Array, outputs: Array | None, iterations: int = 40, free: Sequence[int] = ()
    ) -> Array | None:
        point = guess.copy()
        for _ in range(iterations):
            residual, slopes, unknowns = self._system(point, outputs, free)
            if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
                return None
            sizes = np.maximum(np.abs(point), self._scales)[unknowns]
            slopes = slopes * sizes
            weights = np.abs(slopes).max(axis=1)
            weights[weights == 0] = np.finfo(float).tiny ** 0.25
            # Least squares copes with conserved quantities, which make the Jacobian singular.
            step = np.linalg.lstsq(slopes / weights[:, None], -residual / weights, rcond=1e-13)[0]
            largest = np.abs(step).max()
            # Only the states hold the step back: an input's scale may be a mere guess.
            point[unknowns] += (
                sizes * step / max(1.0, 2 * np.abs(step[: len(self._model.states)]).max())
            )
            if largest < 1e-9:
                smooth = np.isfinite(self._system(point, outputs)[1]).all()
                solved = smooth and np.abs(residual / weights).max() < 1e-7
                return point if solved and self._is_physical(point) else None
        return None

    def _is_physical(self, point: Array) -> bool:
        return all(
            state.min - 1e-9 * state.scale <= value <= state.max + 1e-9 * state.scale
            for state, value in zip(self._model.states, point, strict=False)
        )

    def _describe(self, point: Array) -> SteadyState:
        state, inputs = np.split(point, [len(self._model.states)])
        values = self._outputs(state, inputs, self._parameters)[0].tolist()
        return SteadyState(state, inputs, dict(zip(self._model.outputs, values, strict=True)))
