"""A nonlinear process under linear IMC, judged by its linearisations at other steady states.

After Eker and Nikolaou: L is the nominal linearisation, Q its stable inverse times the filter
1 / (lambda s + 1)^r, and Lu the linearisation where the input has moved by eps / L(0).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.optimize import brentq

from stirloop.analysis.nonlinearity.norms import Mismatch
from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.transfer import Transfer
from stirloop.base.arrays import Array
from stirloop.base.errors import InputError, Problems
from stirloop.models.linear import Linearizer, Roots, format_roots
from stirloop.models.steady import NoSteadyStateError, SteadyStates

_HIGHEST_ORDER = 10
_FILTER_SPAN = 1e6  # filters are looked for this far beyond the process's own time constants


class Norm(StrEnum):
    TWO = "2"
    INFINITY = "inf"


class Obstacle(StrEnum):
    """Why linear control cannot be vouched for at a steady state, or beyond it."""

    GAMMA = "gamma reaches 1"
    UNSTABLE = "the process is unstable"
    BRANCH_ENDS = "the steady states end"
    INPUT_LIMIT = "the input is at its limit"
    SEARCH_ENDS = "the search ends"


@dataclass(frozen=True)
class Shifted:
    """The steady state at one eps. `plant` is None if there is no stable one."""

    eps: float
    input_change: float
    output_change: float | None
    plant: Transfer | None

    @property
    def obstacle(self) -> Obstacle | None:
        if self.output_change is None:
            return Obstacle.BRANCH_ENDS
        return Obstacle.UNSTABLE if self.plant is None else None


class ImcLoop:
    """The filter defaults to the slowest time constant, and its order to the lowest that works.

    `weight_s` is the time constant of a first-order weight W. `delay_s` is a delay that the
    process has and the controller's model lacks.
    """

    def __init__(
        self,
        point: OperatingPoint,
        *,
        filter_s: float | None = None,
        filter_order: int | None = None,
        norm: Norm = Norm.TWO,
        weight_s: float = 0.0,
        delay_s: float = 0.0,
    ) -> None:
        if (len(point.inputs), len(point.outputs)) != (1, 1):
            raise InputError("the bounds are for one input and one output; name one of each")
        self.point, self.norm, self.weight_s, self.delay_s = point, norm, weight_s, delay_s
        self._seconds = point.model.seconds_per_unit
        self.gain = _invertible_gain(point)
        self._nominal = Transfer.of(point.linear)
        _require_damped_zeros(point, self._nominal.zeros)
        lowest_order = max(1, len(self._nominal.poles) - len(self._nominal.zeros))
        self.filter_order = lowest_order if filter_order is None else filter_order
        slowest_s = point.slowest_time_constant * self._seconds
        self.filter_s = slowest_s if filter_s is None else filter_s
        self._check(lowest_order)

        self._steady_states = SteadyStates(point.model)
        self._linearizer = Linearizer(point.model, point.inputs, point.outputs)
        self._shifts: dict[float, Shifted] = {}
        self._weight = Transfer(1.0, (), [-self._seconds / weight_s] if weight_s else ())

    def _check(self, lowest_order: int) -> None:
        problems = Problems()
        if not self.filter_s > 0:
            problems.add("filter", "must be longer than zero")
        if self.filter_order < lowest_order:
            reason = "for the controller to be realisable"
            problems.add("filter-order", f"must be at least {lowest_order} {reason}")
        elif self.filter_order > (highest := max(_HIGHEST_ORDER, lowest_order)):
            problems.add("filter-order", f"must be at most {highest}")
        problems.raise_any()

    def shifted(self, eps: float) -> Shifted:
        if eps not in self._shifts:
            self._shifts[eps] = self._shift(eps)
        return self._shifts[eps]

    def _shift(self, eps: float) -> Shifted:
        nominal, output = self.point.steady, self.point.outputs[0]
        change, inputs = eps / self.gain, nominal.inputs.copy()
        inputs[self.point.input_indices] += change
        try:
            steady = self._steady_states.at_inputs(inputs, nominal)
        except NoSteadyStateError:
            return Shifted(eps, change, None, None)
        linear = self._linearizer.at(steady.state, steady.inputs)
        moved = steady.outputs[output] - nominal.outputs[output]
        if not (math.isfinite(moved) and linear.is_finite()):
            return Shifted(eps, change, None, None)
        return Shifted(eps, change, moved, Transfer.of(linear) if linear.is_stable() else None)

    def gamma(self, plant: Transfer) -> float:
        """The norm of (Lu - L) Q. Below 1, the loop is expected to be stable."""
        return self._size(self._mismatch(plant, self.filter_s))

    def weighted_gap(self, plant: Transfer) -> float:
        """The norm of W (1 - L Q)(Lu - L) Q, from which both bounds follow."""
        return self._size(self._mismatch(plant, self.filter_s, self._weight))

    def open_loop(self, plant: Transfer) -> float:
        """The norm of Lu - L over that of L (their eq 63), without the delay."""
        whole = self._size(Mismatch(self._nominal, Transfer(0.0)))
        return self._size(Mismatch(plant, self._nominal)) / whole

    def relative_error(self, plant: Transfer, frequencies: Array) -> Array:
        """|Lu - L| / |L|, with the delay in Lu."""
        error = Mismatch(plant, self._nominal, self.delay_s / self._seconds).magnitude(frequencies)
        return error / np.abs(self._nominal.response(frequencies))

    def smallest_filter_s(self, plants: Iterable[Transfer]) -> float | None:
        """The filter above which gamma < 1 for all these plants: 0 if any will do, None if none.

        A longer filter is a shorter one times a factor of norm 1, so gamma never rises with it.
        """
        times = self._seconds / np.abs(np.append(self._nominal.poles, self._nominal.zeros))
        floor = math.log(times.min() / _FILTER_SPAN)
        ceiling = math.log(max(times.max(), self.delay_s) * _FILTER_SPAN)

        def excess(log_filter: float, plant: Transfer) -> float:
            return math.log(self._size(self._mismatch(plant, math.exp(log_filter))) + 1e-12)

        needed = floor
        for plant in plants:
            if excess(needed, plant) >= 0:
                if excess(ceiling, plant) >= 0:
                    return None
                needed = brentq(excess, needed, ceiling, args=(plant,), xtol=1e-5)
        return 0.0 if needed == floor else math.exp(needed)

    def _mismatch(
        self, plant: Transfer, filter_s: float, weight: Transfer | None = None
    ) -> Mismatch:
        """Lu Q against L Q. Q mirrors right-half-plane zeros, so L Q keeps an all-pass part."""
        nominal, lags = self._nominal, np.full(self.filter_order, -self._seconds / filter_s)
        mirrored = -np.abs(nominal.zeros.real) + 1j * nominal.zeros.imag
        right = nominal.zeros.real > 0
        controller = Transfer(1 / nominal.gain, nominal.poles, np.append(mirrored, lags))
        ideal = Transfer(1.0, nominal.zeros[right], np.append(mirrored[right], lags))
        return Mismatch(plant * controller, ideal, self.delay_s / self._seconds, weight)

    def _size(self, mismatch: Mismatch) -> float:
        return mismatch.peak_magnitude() if self.norm is Norm.TWO else mismatch.impulse_area()


def _invertible_gain(point: OperatingPoint) -> float:
    linear = point.linear
    gain = float(linear.gain().item())
    terms = np.abs(linear.c) @ np.abs(np.linalg.inv(linear.a)) @ np.abs(linear.b)
    if abs(gain) <= 1e-10 * terms.item():
        raise InputError(
            f"{point.inputs[0]} has no steady effect on {point.outputs[0]} here, so no linear "
            "controller can hold it; choose another input, value or output"
        )
    return gain


def _require_damped_zeros(point: OperatingPoint, zeros: Roots) -> None:
    undamped = zeros[np.abs(zeros.real) <= 1e-9 * np.abs(zeros)]
    if len(undamped):
        raise InputError(
            f"{point.outputs[0]} has zeros on the imaginary axis ({format_roots(undamped)}), "
            "so the process has no stable inverse; choose another input, value or output"
        )
