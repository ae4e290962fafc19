"""What the model's linearisations say about a DMC tuning: its defaults and its stability."""

import math

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.dmc.objective import Objective, dynamic_matrix
from stirloop.models.linear import LinearModel

_SHORTEST_DEFAULT, _LONGEST_DEFAULT = 10, 200


def default_horizon(linear: LinearModel, step: float) -> int:
    rates = np.abs(linear.poles().real)
    rates = rates[rates > 1e-6 * rates.max()]
    samples = 3 / (rates.min() * step) if len(rates) else 0
    if linear.is_unstable():  # an error in the plan grows along the horizon
        samples = min(samples, 1 / (linear.poles().real.max() * step))
    return min(max(math.ceil(samples), _SHORTEST_DEFAULT), _LONGEST_DEFAULT)


def step_response(linear: LinearModel, step: float, horizon: int) -> Array:
    """(horizon, outputs, inputs), starting one sample after the step."""
    return _responses(linear, step, horizon)[:, :, len(linear.a) :]


def is_stable(linear: LinearModel, step: float, objective: Objective) -> bool:
    """Whether the loop, off its limits and with a perfect model, returns to this steady state."""
    states, inputs = linear.b.shape
    responses = _responses(linear, step, objective.horizon)
    if not np.abs(responses).max() < 1e100:
        return False
    gain = objective.gain(dynamic_matrix(responses[:, :, states:], objective.moves))[:inputs]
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
