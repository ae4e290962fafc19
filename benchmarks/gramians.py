"""Times the gramian measures of `cyclopentanol_cstr` against a plain solve_ivp implementation.

Both compute the curve at nine sizes on Hahn and Edgar's grid, from the steady state onwards.
The peer has the equations as plain floats and LSODA, SciPy's quickest method for them, at the
tightest tolerance that is still no more accurate than we are.
"""

import json
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import cholesky, solve_continuous_lyapunov
from scipy.optimize import fsolve
from threadpoolctl import threadpool_limits

from stirloop.analysis.nonlinearity.gramians import measure_gramians
from stirloop.analysis.nonlinearity.operating import operating_point
from stirloop.base.arrays import Array
from stirloop.models.compiler import find_compiler
from stirloop.plants.builtin import load_model

FLOW, PULSE_H, STEP_H, SAMPLES = 800.0, 1 / 60, 2e-4, 5000
LARGEST_SIZE, POINTS = 0.9, 9
TARGET_RATIO = 0.2


def ours() -> Array:
    point = operating_point(load_model("cyclopentanol_cstr"), {"u": FLOW}, ["CB", "T"])
    report = measure_gramians(
        point,
        LARGEST_SIZE,
        pulse_s=PULSE_H * 3600,
        step_s=STEP_H * 3600,
        samples=SAMPLES,
        points=POINTS,
    )
    return np.array([[item.phi_c, item.phi_o] for item in report.curve])


def rates(_: float, state: Array, flow: float) -> list[float]:
    a, b, temperature = state.tolist()
    k1 = 1.287e12 * math.exp(-9758.3 / temperature)
    k3 = 9.043e9 * math.exp(-8560 / temperature)
    heat = -449.6 - 4.2 * k1 * a + 11 * k1 * b + 41.85 * k3 * a * a
    return [
        flow / 10 * (5.1 - a) - k1 * a - k3 * a * a,
        -flow / 10 * b + k1 * (a - b),
        heat / (0.9342 * 3.01) + flow / 10 * (403.15 - temperature),
    ]


def peer(tolerance: float) -> Array:
    steady = fsolve(lambda x: rates(0, x, FLOW), [2.5, 1.1, 411.0], xtol=1e-12)

    def slope(state: Array, flow: float) -> Array:
        ahead, behind = (rates(0, steady * (1 + h * state), FLOW + h * flow) for h in (1e-6, -1e-6))
        return np.asarray(np.subtract(ahead, behind) / 2e-6 / steady)

    a = np.column_stack([slope(unit, 0) for unit in np.eye(3)])
    b = slope(np.zeros(3), FLOW)
    linear_c = solve_continuous_lyapunov(a, -np.outer(b, b))
    linear_o = solve_continuous_lyapunov(a.T, -np.diag([0.0, 1, 1]))
    root = cholesky(linear_c, lower=True)
    squares, vectors = np.linalg.eigh(root.T @ linear_o @ root)
    backward = root @ vectors / squares**0.25
    forward = np.linalg.inv(backward)
    times = np.linspace(0, STEP_H * SAMPLES, SAMPLES + 1, dtype=float)
    weights = np.full(SAMPLES + 1, STEP_H)
    weights[[0, -1]] /= 2

    def run(start: Array, flow: float, at: Array) -> Array:
        options = {"rtol": tolerance, "atol": tolerance * steady / 100, "args": (flow,)}
        return np.asarray(solve_ivp(rates, at[[0, -1]], start, "LSODA", at, **options).y)

    curve = []
    for size in np.linspace(0, LARGEST_SIZE, POINTS + 1)[1:]:
        wc, wo = np.zeros((3, 3)), np.zeros((3, 3))
        for c in (size, -size):
            pushed = run(steady, FLOW * (1 + c * PULSE_H / STEP_H), times[:2])[:, -1]
            states = np.column_stack([steady, run(pushed, FLOW, times[1:])])
            x = (states / steady[:, None] - 1) / (c * PULSE_H)
            wc += x * weights @ x.T / 2
            runs = np.array([run(steady * (1 + c * unit), FLOW, times) for unit in np.eye(3)])
            y = ((runs / steady[:, None] - 1)[:, 1:] * np.sqrt(weights) / c).reshape(3, -1)
            wo += y @ y.T / 2
        gaps = forward @ (wc - linear_c) @ forward.T, backward.T @ (wo - linear_o) @ backward
        curve.append([np.abs(gap).sum() / np.sqrt(squares).sum() for gap in gaps])
    return np.array(curve)


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(repeats: int = 5) -> dict[str, Any]:
    """Best of `repeats`, taken in turns. The first call, which may compile, is given apart."""
    with threadpool_limits(1):
        first_s, truth = _seconds(ours), peer(1e-12)

        def error(curve: Array) -> float:
            return float(np.abs(curve / truth - 1).max())

        our_error = error(ours())
        for tolerance in np.logspace(-11, -4, 15).tolist():
            if (peer_error := error(peer(tolerance))) >= our_error:
                break
        turns = [(_seconds(ours), _seconds(partial(peer, tolerance))) for _ in range(repeats)]
    ours_s, peer_s = np.min(turns, axis=0).tolist()
    return {
        "compiled": find_compiler() is not None,
        "first_call_s": first_s,
        "ours_s": ours_s,
        "solve_ivp_s": peer_s,
        "ratio": ours_s / peer_s,
        "target_ratio": TARGET_RATIO,
        "ours_error": our_error,
        "solve_ivp_error": peer_error,
        "solve_ivp_tolerance": tolerance,
    }


if __name__ == "__main__":
    print(json.dumps(measure(), indent=2))
