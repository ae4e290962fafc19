"""The constrained 2x2 problem: the plant, closed loop and cost that every contender shares.

The peers import this too, so it needs nothing but the standard library.
"""

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NotRequired, TypedDict

STATES, CONTROLLED = ("CA", "CB", "T", "TK"), ("CB", "T")
START, START_INPUTS = (2.1426, 1.0903, 114.1466, 112.8479), (14.19, -1113.5)
LOWER, UPPER = (3.0, -9000.0), (35.0, 0.0)
OUTPUT_WEIGHTS, MOVE_WEIGHTS = (10.0, 0.2), (0.05, 2e-4)
SAMPLE_H, HORIZON = 0.005, 20
SETPOINTS, SAMPLES_EACH = ((0.9, 110.0), (1.05, 114.0), (0.8, 106.0)), 100
CONVERGED_COST, COST_TOLERANCE = 26.109, 0.005

_PLANT_STEPS = 20
_LIMIT_SLACK = 1e-6
# The rows of A, then b: Euler, midpoint, Kutta's third order and the classical method.
_TABLEAUS = {
    1: ([], [1.0]),
    2: ([[0.5]], [0.0, 1.0]),
    3: ([[0.5], [-1.0, 2.0]], [1 / 6, 2 / 3, 1 / 6]),
    4: ([[0.5], [0.0, 0.5], [0.0, 0.0, 1.0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}

Step = Callable[[list[float], Sequence[float] | None], Sequence[float]]
"""(state, the setpoint if it has just changed) -> inputs."""


class Trial(TypedDict):
    cost: float
    move_s: list[float]
    solver_s: NotRequired[list[float]]
    """By the peer's own timer."""


def rates(state: Sequence[Any], inputs: Sequence[Any], exp: Any = math.exp) -> list[Any]:
    """Per hour, on floats or, with CasADi's `exp`, on symbols."""
    a, b, temperature, jacket = state
    dilution, heat = inputs
    k1 = 1.287e12 * exp(-9758.3 / (temperature + 273.15))
    r1, r2, r3 = k1 * a, k1 * b, 9.043e9 * exp(-8560 / (temperature + 273.15)) * a * a
    exchange = 4032 * 0.215 * (jacket - temperature)
    released = exchange / 10 - 4.2 * r1 + 11 * r2 + 41.85 * r3
    return [
        dilution * (5.1 - a) - r1 - r3,
        r1 - r2 - dilution * b,
        dilution * (104.9 - temperature) + released / (0.9342 * 3.01),
        (heat - exchange) / 10,
    ]


def advance(
    state: list[Any], inputs: Sequence[Any], stages: int, steps: int, exp: Any = math.exp
) -> list[Any]:
    """The state one sample later, by an explicit Runge-Kutta method."""
    rows, last = _TABLEAUS[stages]
    for _ in range(steps):
        slopes: list[list[Any]] = []
        point = state
        for row in (*rows, last):
            slopes.append(rates(point, inputs, exp))
            point = state
            for weight, slope in zip(row, slopes, strict=True):
                if h := weight * SAMPLE_H / steps:
                    point = [x + h * k for x, k in zip(point, slope, strict=True)]
        state = point
    return state


def closed_loop(step: Step, after_move: Callable[[], None] = lambda: None) -> Trial:
    """Only `step` is timed. An input beyond its limits makes the cost infinite."""
    state, cost, times = list(START), 0.0, []
    previous: Sequence[float] = START_INPUTS
    for setpoint in SETPOINTS:
        for sample in range(SAMPLES_EACH):
            change = None if sample else setpoint
            began = perf_counter()
            inputs = step(state, change)
            times.append(perf_counter() - began)
            after_move()
            if not all(map(_is_within, inputs, LOWER, UPPER)):
                return {"cost": math.inf, "move_s": times}
            state = advance(state, inputs, 4, _PLANT_STEPS)
            cost += _squares(OUTPUT_WEIGHTS, state[1:3], setpoint)
            cost += _squares(MOVE_WEIGHTS, inputs, previous)
            previous = inputs
    return {"cost": cost, "move_s": times}


def is_valid(cost: float) -> bool:
    return abs(cost / CONVERGED_COST - 1) <= COST_TOLERANCE


def _is_within(value: float, low: float, high: float) -> bool:
    slack = _LIMIT_SLACK * (high - low)
    return low - slack <= value <= high + slack


def _squares(weights: Sequence[float], values: Sequence[float], goals: Sequence[float]) -> float:
    return sum((w * (v - g)) ** 2 for w, v, g in zip(weights, values, goals, strict=True))
