"""Solving Phi(x, u) = v for the input: the core of every analytic law."""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.errors import InputError
from stirloop.controllers.analytic.sampling import for_sampling
from stirloop.controllers.law import Design, LawError, Sample
from stirloop.controllers.qp import solve_qp
from stirloop.models.kernel import Kernel, cells
from stirloop.models.lie import is_affine, lie_derivatives
from stirloop.models.steady import SteadyState

# The decoupling term of a healthy start-up can grow a thousandfold, so only a collapse counts.
_SINGULAR = 1e-6
_NEWTON_STEPS = 40


def derivative_chains(design: Design, outputs: Sequence[Any]) -> list[list[Any]]:
    """[h, Lf h, ..., Lf^r h] for the expression that stands for each controlled output."""
    if len(design.manipulated) != len(design.controlled):
        message = "this law needs as many inputs as setpoints; nonlinear_dmc takes any number"
        raise InputError(message, "manipulate")
    inputs, names = design.model.input_vector(design.manipulated), ", ".join(design.manipulated)
    chains, resting = [], design.operating.resting(design.setpoints)
    for name, output in zip(design.controlled, outputs, strict=True):
        chain = lie_derivatives(design.model, output, inputs, resting)
        if chain is None:
            raise InputError(f"{names} has no effect on {name} in the model", f"setpoint.{name}")
        if len(chain) == 1:
            message = f"{name} depends on {names} directly, with no lag; use nonlinear_dmc or pid"
            raise InputError(message, f"setpoint.{name}")
        chains.append(chain)
    return chains


def response(chain: Sequence[Any], gammas: Sequence[float]) -> Any:
    """Phi = h + gamma_1 Lf h + ... + gamma_r Lf^r h, with the input in its last term."""
    return chain[0] + sum(gamma * term for gamma, term in zip(gammas, chain[1:], strict=True))


class Inversion:
    """Minimises sum(w_i (Phi_i(x, u) - v_i) / gamma_ri)^2 + penalty |u|^2 over the input.

    With one input and an affine model that is Valluri's Psi, and the loop clips it. With several
    inputs, clipping would turn the direction of the move, so the limits go into a small QP.
    A model that is not affine in the input takes Newton steps, within the limits.
    """

    def __init__(
        self,
        design: Design,
        sample: Sample,
        chains: Sequence[Sequence[Any]],
        gammas: Sequence[Sequence[float]],
        penalty: float = 0.0,
        weights: Sequence[float] | None = None,
        linear: bool = False,
    ) -> None:
        model = design.model
        inputs = model.input_vector(design.manipulated)
        phi = for_sampling(design, ca.vertcat(*map(response, chains, gammas)), linear)
        self._design, self._sample, self._penalty = design, sample, penalty
        self._affine = is_affine(phi, inputs)
        self._single = inputs.numel() == 1
        self._spans = np.array([limits.span for limits in design.limits])
        # An error in the r-th derivative grows by Ts^r / r! before the next sample.
        growth = np.array([design.model_step ** len(g) / math.factorial(len(g)) for g in gammas])
        self._weights = growth / growth.max() / [g[-1] for g in gammas] * (weights or 1.0)
        self._scalar_penalty = penalty / float(self._weights[0]) ** 2
        trial = ca.SX.sym("trial", inputs.numel())
        results = ca.substitute(ca.vertcat(phi, ca.vec(ca.jacobian(phi, inputs))), inputs, trial)
        self._function = model.function("phi", [results], trial)
        self._kernel = Kernel(self._function, [sample.state, sample.inputs, sample.parameters])
        self._trial, self._results = (
            cells(self._kernel.arguments[3]),
            cells(self._kernel.results[0]),
        )
        settled = design.operating.settled(design.setpoints)
        self._at_setpoint = self._determinant_at(settled[0]) if settled else None
        self._reference = 0.0
        if self._at_setpoint == 0 or ca.sprank(ca.jacobian(phi, inputs)) < inputs.numel():
            raise InputError(
                "the decoupling matrix is singular: the inputs cannot move these outputs "
                "independently at once; use nonlinear_dmc",
                "manipulate",
            )

    def start(self) -> None:
        self._reference = 0.0

    def phi(self, inputs: list[float]) -> list[float]:
        return self._evaluate(inputs)[: len(inputs)]

    def solve(self, targets: list[float]) -> list[float]:
        previous = self._sample.limiter.previous
        if self._single and self._affine:
            phi, slope = self._evaluate(previous)
            self._guard(slope)
            if not self._penalty:
                return [previous[0] + (targets[0] - phi) / slope]
            pull = slope * (targets[0] - phi) - self._scalar_penalty * previous[0]
            return [previous[0] + pull / (slope * slope + self._scalar_penalty)]
        low, high = map(np.array, self._sample.limiter.window())
        inputs = np.clip(previous, low, high)
        for _ in range(1 if self._affine else _NEWTON_STEPS):
            step = self._step(inputs, np.array(targets), low, high)
            inputs = inputs + step
            if self._affine or np.abs(step / np.maximum(self._spans, np.abs(inputs))).max() < 1e-9:
                return [float(value) for value in np.clip(inputs, low, high)]
        raise LawError("no input gives the requested response")

    def _step(self, inputs: Array, targets: Array, low: Array, high: Array) -> Array:
        count, spans = len(inputs), self._spans
        results = np.array(self._evaluate(inputs.tolist()))
        slopes = results[count:].reshape(count, count, order="F")
        self._guard(float(np.linalg.det(slopes)) if np.isfinite(slopes).all() else math.nan)
        low, high = (low - inputs) / spans, (high - inputs) / spans
        if not self._affine:  # a full step can leave the region where the model is defined
            stride = np.maximum(0.5, np.abs(inputs) / spans)
            low, high = np.maximum(low, -stride), np.minimum(high, stride)
        matrix = self._weights[:, None] * slopes * spans
        errors = self._weights * (results[:count] - targets)
        if not self._penalty:
            # The QP squares the matrix, which loses an output whose units make it small.
            exact = np.linalg.solve(matrix, -errors)
            if ((low <= exact) & (exact <= high)).all():
                return np.asarray(spans * exact)
        hessian = matrix.T @ matrix + np.diag(self._penalty * spans**2)
        gradient = matrix.T @ errors + self._penalty * spans * inputs
        return np.asarray(spans * solve_qp(hessian, gradient, np.zeros((0, count)), low, high))

    def _evaluate(self, inputs: list[float]) -> list[float]:
        for index, value in enumerate(inputs):
            self._trial[index] = value
        self._kernel.run()
        values: list[float] = self._results.tolist()
        return values

    def _determinant_at(self, point: SteadyState) -> float:
        model, count = self._design.model, len(self._spans)
        trial = [point.inputs[model.input_names.index(name)] for name in self._design.manipulated]
        results = self._function(point.state, point.inputs, model.parameter_values, trial)
        return float(np.linalg.det(results.full().ravel()[count:].reshape(count, count)))

    def _guard(self, determinant: float) -> None:
        """The sign is that at the setpoint. The size is the smaller of that and the first one."""
        if not math.isfinite(determinant):
            raise LawError("the decoupling term is not finite")
        if self._penalty:  # the penalty exists to carry the law through a singular point
            return
        if not self._reference:
            healthy = self._at_setpoint or determinant
            if determinant * healthy > 0:
                self._reference = min(healthy, determinant, key=abs)
        if not self._reference or determinant / self._reference < _SINGULAR:
            raise LawError("the decoupling term is singular or has changed sign")
