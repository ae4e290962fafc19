"""Linearisation, with poles, zeros and gains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from stirloop.base.arrays import Array
from stirloop.models.model import Model

Roots = NDArray[np.complex128]
_DELAY_SECTIONS = 16


@dataclass(frozen=True)
class LinearModel:
    """dx/dt = a x + b u, y = c x + d u, in deviations and in the model's time unit."""

    a: Array
    b: Array
    c: Array
    d: Array

    def poles(self) -> Roots:
        return np.linalg.eigvals(self.a).astype(complex)

    def unstable_poles(self) -> Roots:
        return self._right_half_plane(self.poles())

    def unstable_zeros(self) -> Roots:
        return self._right_half_plane(self.zeros())

    def is_unstable(self) -> bool:
        """Whether a pole is clearly in the right half-plane; an integrator is not."""
        return bool(len(self.unstable_poles()))

    def is_stable(self, margin: float = 1e-12) -> bool:
        """Whether every mode dies away, at over `margin` times the fastest pole's rate."""
        poles = self.poles()
        return bool(poles.real.max() < -margin * np.abs(poles).max())

    def has_integrator(self, margin: float = 1e-11) -> bool:
        if not np.isfinite(self.a).all():
            return False
        rates = np.abs(self.poles())
        return bool(rates.min() <= margin * rates.max())

    def is_minimum_phase(self) -> bool:
        return not len(self.unstable_zeros())

    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.a, self.b, self.c, self.d))

    def growth_time(self) -> float:
        """The time in which an upset grows e-fold."""
        return float(1 / self.poles().real.max()) if self.is_unstable() else np.inf

    def sampled(self, step: float) -> Array:
        """The transition of [x, u] over `step`, with the input held."""
        states, inputs = self.b.shape
        rates = np.vstack([np.hstack([self.a, self.b]), np.zeros((inputs, states + inputs))])
        return np.asarray(scipy.linalg.expm(rates * step), dtype=float)

    def delayed(self, deadtime: float) -> "LinearModel":
        """With a deadtime on its one output, as a chain of all-pass sections.

        The phase is right to 0.01 rad wherever the deadtime itself lags by under 3 rad.
        """
        a, b, c, d = self.a, self.b, self.c, self.d
        for _ in range(_DELAY_SECTIONS if deadtime else 0):
            rate = 2 * _DELAY_SECTIONS / deadtime
            a = np.block([[a, np.zeros((len(a), 1))], [rate * c, -rate]])
            b, c, d = np.vstack([b, rate * d]), np.hstack([-c, [[2.0]]]), -d
        return LinearModel(a, b, c, d)

    def gain(self) -> Array:
        """The steady-state gain matrix. Raises LinAlgError for an integrating model."""
        return np.asarray(self.d - self.c @ np.linalg.solve(self.a, self.b), dtype=float)

    def zeros(self) -> Roots:
        """The invariant zeros of a model with as many outputs as inputs."""
        count = len(self.a)
        rate = float(np.abs(self.poles()).max()) or 1.0
        # Signals' units spread the entries over many decades, which the QZ method cannot bear.
        pencil = np.block([[self.a / rate, self.b], [self.c, self.d * rate]])
        for _ in range(2):
            pencil[count:] /= _row_sizes(pencil[count:])[:, None]
            pencil[:, count:] /= _row_sizes(pencil[:, count:].T)
            pencil = scipy.linalg.matrix_balance(pencil, permute=False)[0]
        mass = np.diag([1.0] * count + [0.0] * len(self.c))
        top, bottom = scipy.linalg.eigvals(pencil, mass, homogeneous_eigvals=True)
        finite = np.abs(bottom) > 1e-7 * np.abs(top)
        return np.asarray(rate * top[finite] / bottom[finite], dtype=complex)

    def _right_half_plane(self, roots: Roots) -> Roots:
        """The roots whose real part is positive by more than rounding."""
        return np.extract(roots.real > 1e-9 * np.abs(self.poles()).max(), roots)


def _row_sizes(matrix: Array) -> Array:
    sizes = np.abs(matrix).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def format_roots(roots: Roots) -> str:
    return ", ".join(
        f"{root.real:+.4g}" + (f" +/- {root.imag:.4g}j" if root.imag else "")
        for root in roots
        if root.imag >= 0
    )


class Linearizer:
    """Linearises a model from the named inputs to named outputs or a CasADi column."""

    def __init__(self, model: Model, inputs: Sequence[str], outputs: Sequence[str] | Any) -> None:
        u = model.input_vector(inputs)
        y = outputs if isinstance(outputs, ca.SX) else model.output_vector(outputs)
        blocks = [ca.jacobian(top, bottom) for top in (model.rhs, y) for bottom in (model.x, u)]
        self._function = model.function("linearize", blocks)
        self._parameters = model.parameter_values

    def at(self, state: Array, inputs: Array, parameters: Array | None = None) -> LinearModel:
        """`inputs` holds all the model's inputs."""
        values = self._parameters if parameters is None else parameters
        return LinearModel(*(block.full() for block in self._function(state, inputs, values)))


def linearized(model: Model, state: Array, inputs: Array) -> Model:
    """The linear model about a point, with the same signals and in the same physical units."""
    point = ca.vertcat(model.x, model.u)
    values = ca.SX(np.concatenate([state, inputs]))

    def tangent(expression: Any) -> Any:
        value, slope = ca.substitute(
            [expression, ca.jacobian(expression, point)], [point], [values]
        )
        return value + slope @ (point - values)

    outputs = {name: tangent(expression) for name, expression in model.outputs.items()}
    return replace(model, rhs=tangent(model.rhs), outputs=outputs)
