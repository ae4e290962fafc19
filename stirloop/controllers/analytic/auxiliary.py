"""Auxiliary outputs h*: equal to the output at every steady state, but minimum phase."""

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca
import numpy as np

from stirloop.base.errors import InputError
from stirloop.controllers.analytic.verdicts import shared_verdict
from stirloop.controllers.law import Design
from stirloop.models.lie import is_affine, lie_derivatives
from stirloop.models.linear import Linearizer, format_roots
from stirloop.models.steady import SteadyState

# Where to put the r - 1 extra zeros, as multiples of the fastest pole.
_EXTRA_ZERO_RATES = (2.0, 0.5, 8.0, 0.1)


def unstable_zeros(design: Design, points: Sequence[SteadyState]) -> bool:
    return not all(design.operating.linear(point).is_minimum_phase() for point in points)


def assess(design: Design, output: Any, points: Sequence[SteadyState]) -> float:
    """How evenly the input acts on `output` over `points`, from 0 to 1.

    Raises InputError, naming the place, unless it is a valid auxiliary output at all of them.
    """
    return shared_verdict(design, "assess", output, points, lambda: _assess(design, output, points))


def _assess(design: Design, output: Any, points: Sequence[SteadyState]) -> float:
    model, operating = design.model, design.operating
    inputs = model.input_vector(design.manipulated)
    chain = lie_derivatives(model, output, inputs, points)
    if chain is None or len(chain) == 1:
        raise InputError("it must depend on the states, and on the input only through them")
    terms = model.function("terms", [output, ca.jacobian(chain[-1], inputs)])
    linearizer = Linearizer(model, design.manipulated, output)
    actual = [point.outputs[design.controlled[0]] for point in points]
    allowed = 1e-3 * np.ptp(actual) + 1e-6 * np.abs(actual).max() + 1e-12 if points else 0.0
    gains: list[float] = []
    for point, wanted in zip(points, actual, strict=True):
        value, gain = map(float, terms(point.state, point.inputs, model.parameter_values))
        where = f"at {operating.label(point)}"
        if not abs(value - wanted) <= allowed:
            raise InputError(f"{where} it is {value:.6g}, so it is not statically equivalent")
        gains.append(gain)
        if not (np.isfinite(gain) and gain * gains[0] > 0):
            raise InputError(f"{where} its decoupling term is singular or has changed sign")
        linear = linearizer.at(point.state, point.inputs)
        if len(unstable := linear.unstable_zeros()):
            raise InputError(f"{where} it has an unstable zero, {format_roots(unstable)}")
    return min(map(abs, gains)) / max(map(abs, gains)) if gains else 1.0


def derive(design: Design, points: Sequence[SteadyState]) -> Any:
    """An auxiliary output that is valid at all `points`, for a loop with one input."""
    model = design.model
    if not is_affine(model.rhs, model.input_vector(design.manipulated)):
        raise InputError("none can be derived, since the model is not affine in its input")
    if len(model.states) == 2 and not design.operating.negligible_states:
        try:
            assess(design, optimal := ise_optimal(design), points)
        except InputError:
            pass  # the mirrored ones below may still do
        else:
            return optimal
    best, score, complaint = None, 0.0, "no state is moved by the input at every setpoint"
    for candidate in _mirrored_candidates(design, points):
        try:
            if (evenness := assess(design, candidate, points)) > score:
                best, score = candidate, evenness
        except InputError as error:
            complaint = str(error)
    if best is None:
        raise InputError(f"none that was derived holds over the setpoint range ({complaint})")
    return best


def ise_optimal(design: Design) -> Any:
    """h* = h - 2 (Lg h) det(f, g) / det([g, f], g), for two states.

    This is eq 64 of Kravaris, Daoutidis and Wright (1994) in any coordinates. Holding it at the
    setpoint minimises the integral of the squared error, and it mirrors the zero everywhere.
    """
    x, output = design.model.x, design.model.outputs[design.controlled[0]]
    f, g = _vector_fields(design)
    bracket = ca.jtimes(f, x, g) - ca.jtimes(g, x, f)
    ratio = (f[0] * g[1] - f[1] * g[0]) / (bracket[0] * g[1] - bracket[1] * g[0])
    return output - 2 * ca.jtimes(output, x, g) * ratio


def mirrored(
    design: Design, point: SteadyState, pivot: int, extra_zeros: Sequence[float] = ()
) -> Any:
    """h* = h + sum of lambda_j (f_j - g_j f_p / g_p), with p the pivot state.

    Each term vanishes at every steady state. lambda mirrors the unstable zeros at `point`, and
    adds a zero at minus each of `extra_zeros`.
    """
    model = design.model
    f, g = _vector_fields(design)
    moving = [i for i in range(len(model.states)) if i not in design.operating.negligible_states]
    others = [index for index in moving if index != pivot]
    vanishing = (f - g * f[pivot] / g[pivot])[others]
    linear = design.operating.linear(point)
    identity, row = np.eye(len(linear.a)), linear.c[0].astype(complex)
    for zero in linear.unstable_zeros():
        # Multiplies the transfer function by (zero + s) / (zero - s).
        row = -row - 2 * zero * np.linalg.solve((linear.a - zero * identity).T, row)
    for rate in extra_zeros:
        row = row @ (identity + linear.a / rate)
    slopes = Linearizer(model, design.manipulated, vanishing).at(point.state, point.inputs).c
    scaled = (slopes * model.state_scales)[:, moving]
    sizes = np.maximum(np.abs(scaled).max(axis=1), np.finfo(float).tiny)
    wanted = ((row.real - linear.c[0]) * model.state_scales)[moving]
    weights = np.linalg.lstsq(scaled.T / sizes, wanted)[0] / sizes
    return model.outputs[design.controlled[0]] + ca.dot(ca.SX(weights), vanishing)


def _mirrored_candidates(design: Design, points: Sequence[SteadyState]) -> Iterator[Any]:
    model = design.model
    inputs = model.input_vector(design.manipulated)
    order = (
        len(lie_derivatives(model, model.outputs[design.controlled[0]], inputs, points) or ()) - 1
    )
    effects = np.array([design.operating.linear(point).b[:, 0] for point in points])
    pivots = np.flatnonzero(np.all(effects * effects[0] > 0, axis=0))[:6]
    for point in (points[len(points) // 2], points[0], points[-1]):
        fastest = np.abs(design.operating.linear(point).poles()).max()
        for rate in _EXTRA_ZERO_RATES if order > 1 else (1.0,):
            for pivot in pivots:
                try:
                    yield mirrored(design, point, int(pivot), [rate * fastest] * (order - 1))
                except np.linalg.LinAlgError:
                    continue  # a zero on top of a pole cannot be moved


def _vector_fields(design: Design) -> tuple[Any, Any]:
    """f and g in dx/dt = f + g u."""
    model = design.model
    u = model.input_vector(design.manipulated)
    return ca.substitute(model.rhs, u, ca.SX(0)), ca.densify(ca.jacobian(model.rhs, u))
