"""Fitting a continuous-time law to its sample time.

An analytic law cancels the process's zeros, so a fast zero p becomes a pole of the loop. Holding
the input makes that pole ring from |p| Ts = 1, and diverge from 2. The cure is to impose
Phi + m dx/dt = v in place of Phi = v, which moves no steady state.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.durations import format_duration
from stirloop.controllers.analytic.verdicts import shared_verdict
from stirloop.controllers.law import Design
from stirloop.models.linear import Linearizer, LinearModel
from stirloop.models.steady import SteadyState

# A mode that changes sign at each sample may keep this much of its size.
_RINGING = 0.6
# In samples. A half imposes the response in the middle of the hold; more damps more.
_LEADS = (0.5, 0.55, 0.6, 0.7, 0.85, 1.0)

_Loop = tuple[LinearModel, Array]


def for_sampling(design: Design, phi: Any, linear: bool) -> Any:
    """Phi as the papers have it while that does not ring. A `linear` law gets its exact poles."""
    model, operating = design.model, design.operating
    points = operating.settled(design.setpoints) and operating.resting(design.setpoints)

    def judge() -> tuple[Any, str, bool]:
        chosen, warning, runs_away = _choose(design, phi, points, linear)
        return model.function("phi", [chosen]), warning, runs_away

    function, warning, runs_away = shared_verdict(design, ("sampling", linear), phi, points, judge)
    if warning:
        design.warn(warning, runs_away=runs_away)
    return function(model.x, model.u, model.p)


def _choose(
    design: Design, phi: Any, resting: Sequence[SteadyState], linear: bool
) -> tuple[Any, str, bool]:
    """The best Phi, what is wrong with it, and whether its loop is unstable."""
    pairs = zip(resting, _linear_loops(design, phi, resting), strict=True)
    holding = [(point, loop) for point, loop in pairs if _is_stable(*loop)]
    if not holding:  # where even the continuous law fails, its own checks say why
        return phi, "", False
    points, loops = [point for point, _ in holding], [loop for _, loop in holding]
    step, calm = design.model_step, None
    for candidate in _candidates(design, phi, loops, linear):
        held = loops if candidate is phi else _linear_loops(design, candidate, points)
        poles = [_sampled_poles(*loop, step) for loop in held]
        if all(np.abs(p).max() < 1 + 1e-6 and p.real.min() > -_RINGING for p in poles):
            if all(_keeps_pace(*loop, p, step) for loop, p in zip(loops, poles, strict=True)):
                return candidate, "", False
            calm = candidate if calm is None else calm
    quickest = max(_fastest_rate(loops), *(np.abs(item.poles()).max() for item, _ in loops))
    outcome = "rings or is unstable" if calm is None else "does not give the requested response"
    often = format_duration(0.1 / (quickest or 1 / step) * design.model.seconds_per_unit)
    advice = f"use nonlinear_dmc, or sample about every {often}"
    return (
        phi if calm is None else calm,
        f"the loop {outcome} at this sample_time; {advice}",
        calm is None,
    )


def _candidates(design: Design, phi: Any, loops: Sequence[_Loop], linear: bool) -> Iterator[Any]:
    """In order of preference. Matched poles are exact for a linear law, and else a last resort."""
    if linear:
        yield from _pole_matched(design, phi, loops[0])
    if is_slow := _fastest_rate(loops) * design.model_step <= 1:
        yield phi
    slope = ca.jtimes(phi, design.model.x, design.model.rhs)
    for lead in _LEADS:
        yield phi + lead * design.model_step * slope
    if not linear:
        yield from _pole_matched(design, phi, loops[0])
    if not is_slow:  # its fast modes may be the process's own, which the law leaves alone
        yield phi


def _pole_matched(design: Design, phi: Any, loop: _Loop) -> Iterator[Any]:
    if phi.numel() == 1:
        yield phi + ca.dot(ca.SX(_matching_row(*loop, design.model_step)), design.model.rhs)


def _fastest_rate(loops: Sequence[_Loop]) -> float:
    return max(float(np.abs(np.linalg.eigvals(m.a + m.b @ gain)).max()) for m, gain in loops)


def _keeps_pace(linear: LinearModel, gain: Array, poles: Any, step: float) -> bool:
    """Whether no slow mode is under half as fast as without sampling, as in a stiff process."""
    wanted = np.sort(-np.linalg.eigvals(linear.a + linear.b @ gain).real * step)
    sampled = np.sort(-np.log(np.maximum(np.abs(poles), 1e-9)))
    slow = (wanted > 1e-9) & (wanted < 0.5)
    return bool(np.all(sampled[slow] > wanted[slow] / 2))


def _linear_loops(design: Design, phi: Any, points: Sequence[SteadyState]) -> list[_Loop]:
    """At each point, the model and the law's state feedback."""
    linearizer = Linearizer(design.model, design.manipulated, phi)
    linears = [linearizer.at(point.state, point.inputs) for point in points]
    return [(item, -np.linalg.pinv(np.nan_to_num(item.d), 0) @ item.c) for item in linears]


def _is_stable(linear: LinearModel, gain: Array) -> bool:
    loop = linear.a + linear.b @ gain
    return bool(np.isfinite(loop).all()) and not replace(linear, a=loop).is_unstable()


def _sampled_poles(linear: LinearModel, gain: Array, step: float) -> Any:
    states = len(linear.a)
    return np.linalg.eigvals(linear.sampled(step)[:states] @ np.vstack([np.eye(states), gain]))


def _matching_row(linear: LinearModel, gain: Array, step: float) -> Array:
    """The m that gives the sampled loop the poles exp(p Ts) of the continuous one, for one input.

    It places them in the delta operator (z - 1) / Ts, where short samples lose no digits, by
    matching the return difference 1 - K (sI - A)^-1 b at a spread of points s.
    """
    states = len(linear.a)
    delta = (linear.sampled(step)[:states] - np.eye(states, states + 1)) / step
    a, b = delta[:, :states], delta[:, states]
    own = np.linalg.eigvals(a)
    wanted = np.expm1(np.linalg.eigvals(linear.a + linear.b @ gain).astype(complex) * step) / step
    sizes = np.abs(np.concatenate([own, wanted]))
    points = sizes[sizes > 0] * np.exp(1j)
    rows = np.array([np.linalg.solve(s * np.eye(states) - a, b) for s in points])
    gaps = 1 - np.array([np.prod((s - wanted) / (s - own)) for s in points]) - rows @ gain[0]
    scales = np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny)
    scaled = np.vstack([rows.real, rows.imag]) / scales
    placed = gain + np.linalg.lstsq(scaled, np.concatenate([gaps.real, gaps.imag]))[0] / scales
    loop = linear.a + linear.b @ placed
    return np.asarray(np.linalg.lstsq(loop.T, -(linear.c + linear.d @ placed)[0])[0], dtype=float)
