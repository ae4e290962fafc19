"""Plant data from equations written out again here and solved by SciPy."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

BOARD = Path(__file__).parents[3] / "configs" / "models" / "two_heater_board.toml"
TRUE_BOARD = {
    "gain1": 0.0031,
    "gain2": 0.0017,
    "loss": 0.007,
    "coupling": 0.003,
    "tau": 14.0,
    "Ta": 17.0,
}


def respond(rates, start, time, inputs, method="LSODA"):
    """The states at each time, with each row of inputs held until the next."""
    changes = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1
    states = [np.array(start, dtype=float)]
    for first, last in pairwise(sorted({0, *changes, len(time) - 1})):
        span = time[first : last + 1]
        solution = solve_ivp(
            lambda _, x, held=inputs[first]: rates(*x, *held),
            span[[0, -1]],
            states[-1],
            method,
            span[1:],
            rtol=1e-10,
            atol=1e-12,
        )
        states.extend(solution.y.T)
    return np.array(states)


def steps(levels, rows):
    return np.repeat(np.array(levels, dtype=float), rows // len(levels), axis=0)


def save(path, **columns):
    data = np.column_stack(list(columns.values()))
    np.savetxt(path, data, "%.10g", ",", header=",".join(columns), comments="")
    path.write_text(path.read_text().replace("nan", "Bad"))
    return path


def board_data(path, seed=0, start=(17, 17, 17, 17), noise=0.1):
    """Unevenly sampled, with gaps."""
    gain1, gain2, loss, coupling, tau, room = TRUE_BOARD.values()

    def rates(h1, h2, t1, t2, q1, q2):
        return [
            gain1 * q1 + loss * (room - h1) + coupling * (h2 - h1),
            gain2 * q2 + loss * (room - h2) + coupling * (h1 - h2),
            (h1 - t1) / tau,
            (h2 - t2) / tau,
        ]

    random = np.random.default_rng(seed)
    time = np.cumsum(random.uniform(1, 5, 300))
    power = steps([(80, 0), (80, 60), (0, 100), (30, 10), (100, 0), (0, 0)], 300)
    sensors = respond(rates, start, time, power)[:, 2:] + random.normal(0, noise, (300, 2))
    sensors[100:120, 0] = sensors[5::17, 1] = np.nan
    return save(path, time_s=time, Q1=power[:, 0], Q2=power[:, 1], T1=sensors.T[0], T2=sensors.T[1])


def lag_response(time, inputs, gain=3.0, tau=40.0, deadtime=0.0):
    """A first-order lag from rest, in closed form. The first input must be zero."""
    ages = np.maximum(time[:, None] - time[1:] - deadtime, 0)
    return gain * (1 - np.exp(-ages / tau)) @ np.diff(inputs)


def lag_data(path, noise=0.02, **plant):
    time, inputs = np.arange(200) * 2.0, steps([0, 1, 1, -1, 0.5], 200)
    errors = np.random.default_rng(0).normal(0, noise, 200)
    return save(path, time_s=time, u=inputs, y=lag_response(time, inputs, **plant) + errors)
