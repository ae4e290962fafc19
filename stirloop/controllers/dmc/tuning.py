"""What the model's linearisations say about a DMC tuning: its defaults and its stability."""

import math
from collections.abc import Sequence

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.dmc.dynamic_matrix import dynamic_matrix, unconstrained_gain
from stirloop.controllers.optimal.problem import ControlProblem
from stirloop.models.linear import LinearModel

_SHORTEST_DEFAULT, _LONGEST_DEFAULT = 10, 200
_LONGEST_REACH = 2000


def default_horizon(linear: LinearModel, step: float) -> int:
    samples = 3 * min(_slowest_lag(linear), growth_time(linear)) / step
    return min(max(math.ceil(samples), _SHORTEST_DEFAULT), _LONGEST_DEFAULT)


def growth_time(linear: LinearModel) -> float:
    """In which an upset grows e-fold. An input cannot be held for much longer."""
    return float(1 / linear.poles().real.max()) if linear.is_unstable() else math.inf


def settling_samples(linears: Sequence[LinearModel], step: float, horizon: int) -> int:
    """How long a constant input must keep a limit to be trusted to go on keeping it."""
    samples = 5 * max(map(_slowest_lag, linears)) / step
    return max(3 * horizon, math.ceil(min(samples, _LONGEST_REACH)))


def _slowest_lag(linear: LinearModel) -> float:
    rates = np.abs(linear.poles().real)
    rates = rates[rates > 1e-6 * rates.max()]
    return float(1 / rates.min()) if len(rates) else 0.0


def step_response(linear: LinearModel, step: float, horizon: int) -> Array:
    """(horizon, outputs, inputs), starting one sample after the step, as a measure of size.

    So an unstable one is held once it has grown tenfold, as no real process grows for ever.
    """
    samples = math.ceil(min(math.log(10) * growth_time(linear) / step, horizon))
    response = _responses(linear, step, samples)[:, :, len(linear.a) :]
    return np.pad(response, ((0, horizon - samples), (0, 0), (0, 0)), mode="edge")


def is_stable(linear: LinearModel, step: float, problem: ControlProblem) -> bool:
    """Whether the loop, off its limits and with a perfect model, returns to this steady state."""
    states, inputs = linear.b.shape
    responses = _responses(linear, step, problem.horizon)
    if not np.abs(responses).max() < 1e100:
        return False
    slopes = dynamic_matrix(responses[:, :, states:], problem.blocks)
    gain = unconstrained_gain(problem, slopes)[:inputs]
    update = np.eye(states + inputs)
    update[states:] -= gain @ responses.reshape(-1, states + inputs)
    return bool(np.abs(np.linalg.eigvals(linear.sampled(step) @ update)).max() < 1 + 1e-6)


def _responses(linear: LinearModel, step: float, horizon: int) -> Array:
    """The outputs' slopes with respect to [x, u] at each coming sample."""
    transition, row = linear.sampled(step), np.hstack([linear.c, linear.d])
    rows = []
    for _ in range(horizon):
        row = np.clip(row @ transition, -1e100, 1e100)
        rows.append(row)
    return np.array(rows)
