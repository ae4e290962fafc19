"""Following steady states along one input, round their folds (pseudo-arclength continuation).

`models.steady` goes to one given value and stops at a fold, since beyond it lies another branch.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from stirloop.base.arrays import Array
from stirloop.models.kernel import Kernel
from stirloop.models.model import Model
from stirloop.models.steady import SteadyState

_LONGEST_STEP, _SHORTEST_STEP = 0.03, 1e-7
_MOST_STEPS = 800
_STRAIGHT = 0.995  # the cosine of the largest turn in one step
_RUNAWAY = 1e4  # times a state's typical size
_HALVINGS = 30


class Continuation:
    """A point is the states, then the input. The other inputs stay as they are at `start`."""

    def __init__(self, model: Model, name: str, start: SteadyState, span: float) -> None:
        self._slot, self._inputs = model.input_names.index(name), start.inputs
        slopes = ca.jacobian(model.rhs, ca.vertcat(model.x, model.u[self._slot]))
        self._system = Kernel(model.function("branch", [model.rhs, slopes]))
        self._system.arguments[2][:] = model.parameter_values
        self.origin = np.append(start.state, start.inputs[self._slot])
        self._scales = np.append(model.state_scales, span)
        self._directions: dict[bytes, Array] = {}
        self._low = np.array([state.min for state in model.states]) - 1e-9 * model.state_scales
        self._high = np.array([state.max for state in model.states]) + 1e-9 * model.state_scales

    def split(self, point: Array) -> tuple[Array, Array]:
        """The states, and all the inputs."""
        inputs = self._inputs.copy()
        inputs[self._slot] = point[-1]
        return point[:-1], inputs

    def tangent(self, point: Array, heading: Array) -> Array:
        """The curve's direction that goes on along `heading`, of length 1 once scaled."""
        sizes = self._sizes(point)
        if (key := point.tobytes()) not in self._directions:
            self._directions[key] = np.linalg.svd(self._scaled(point, sizes)[1])[2][-1]
        direction = self._directions[key]
        return np.asarray(sizes * direction * (1 if direction @ (heading / sizes) >= 0 else -1))

    def follow(self, sign: int, window: tuple[float, float]) -> tuple[list[Array], bool]:
        """Points from the origin on, and whether they came back to it."""
        points, step = [self.origin], _LONGEST_STEP / 4
        tangent = sign * self.tangent(self.origin, np.eye(len(self.origin))[-1])
        while len(points) < _MOST_STEPS and step > _SHORTEST_STEP:
            here, sizes = points[-1], self._sizes(points[-1])
            found = self._corrected(here + step * tangent, tangent, step)
            ahead = tangent if found is None else self.tangent(found, tangent)
            turns = _cosine(tangent / sizes, ahead / sizes) < _STRAIGHT
            # A kink in the equations turns the curve however short the step.
            if found is None or (turns and step > 100 * _SHORTEST_STEP):
                step /= 2
                continue
            back, forth = (here - self.origin) / sizes, (found - self.origin) / sizes
            if len(points) > 10 and _cosine(back, forth) < -0.9:
                return [*points, self.origin], True
            points.append(found)
            tangent, step = ahead, min(1.5 * step, _LONGEST_STEP)
            far = np.any(np.abs(found[:-1]) > _RUNAWAY * self._scales[:-1])
            if far or not window[0] <= found[-1] <= window[1]:
                break
        return points, False

    def boundary(self, first: Array, second: Array, test: Callable[[Array], object]) -> Array:
        """The last point from `first` towards its neighbour at which `test` is as at `first`."""
        wanted, chord = test(first), second - first
        for _ in range(_HALVINGS):
            middle = self._corrected((first + second) / 2, chord, _LONGEST_STEP)
            if middle is None:
                break
            first, second = (middle, second) if test(middle) == wanted else (first, middle)
        return first

    def _sizes(self, point: Array) -> Array:
        return np.append(np.maximum(np.abs(point), self._scales)[:-1], self._scales[-1])

    def _scaled(self, point: Array, sizes: Array) -> tuple[Array, Array]:
        residual, slopes = self._system(*self.split(point))
        slopes = slopes * sizes
        weights = np.abs(slopes).max(axis=1)
        weights[~(weights > 0)] = 1.0
        return residual / weights, slopes / weights[:, None]

    def _corrected(self, guess: Array, across: Array, reach: float) -> Array | None:
        """The steady state within `reach` of `guess`, in the plane normal to `across`."""
        point, sizes = guess.copy(), self._sizes(guess)
        normal = across / sizes / np.linalg.norm(across / sizes)
        change = np.ones(1)
        for _ in range(9):
            with np.errstate(all="ignore"):
                residual, slopes = self._scaled(point, sizes)
            if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
                return None
            if np.abs(change).max() < 1e-10:
                physical = np.all((self._low <= point[:-1]) & (point[:-1] <= self._high))
                return point if physical else None
            try:
                change = np.linalg.solve(np.vstack([slopes, normal]), -np.append(residual, 0))
            except np.linalg.LinAlgError:
                return None
            point += sizes * change
            if not np.abs((point - guess) / sizes).max() <= reach:
                return None
        return None


def _cosine(first: Array, second: Array) -> float:
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or 1.0))
