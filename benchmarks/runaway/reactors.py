"""The reactors, and starts that a constant input can save. Nothing here imports stirloop.

Each is a cooled tank in which A becomes B, and B may go on to C. Time is in minutes. The coolant
temperature Tc is an input, and so may be the dilution rate D. The jacket may lag.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import ODEintWarning, odeint
from scipy.optimize import brentq

_POINTS_PER_SAMPLE = 5


@dataclass(frozen=True)
class Reactor:
    seed: int
    parameters: dict[str, float]
    states: dict[str, float]
    """At the setpoint, as are the inputs."""
    inputs: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    rates: dict[str, float]
    """The inputs' rate limits."""
    setpoint: dict[str, float]
    limit: float
    sample_time: float
    samples: int
    tuning: dict[str, Any]
    growth: float
    """The largest real part of a pole at the setpoint."""

    def derivatives(self, x: Sequence[Any], u: Sequence[Any], exp: Callable = math.exp) -> list:
        return _derivatives(self.parameters, x, u, exp)

    def tables(self) -> dict[str, Any]:
        """The same equations as a model file."""
        p, coolant = self.parameters, "Tj" if "Tj" in self.states else "Tc"
        derivatives = {
            "CA": "D * (1 - CA) - r1",
            "CB": "r1 - r2 - D * CB",
            "T": f"D * (Tf - T) + heat1 * r1 + heat2 * r2 + cooling * ({coolant} - T)",
            "Tj": "(Tc - Tj) / jacket",
        }
        return {
            "time_unit": "min",
            "parameters": {n: v for n, v in p.items() if n not in self.inputs},
            "states": self.states,
            "inputs": {
                name: {"initial": value, "min": self.ranges[name][0], "max": self.ranges[name][1]}
                for name, value in self.inputs.items()
            },
            "definitions": {
                "r1": "k1 * exp(E1 * (1 / T0 - 1 / T)) * CA" + " * CA" * (p["order"] == 2),
                "r2": "k2 * exp(E2 * (1 / T0 - 1 / T)) * CB",
            },
            "derivatives": {name: derivatives[name] for name in self.states},
        }

    def advance(self, state: Sequence[float], inputs: Sequence[float], samples: int = 1) -> Any:
        """The states at several instants of each sample; infinite if a runaway defeats scipy."""

        def flow(x: Any, _: float) -> list[float]:
            return _derivatives(self.parameters, x.tolist(), inputs)

        times = np.linspace(0, samples * self.sample_time, samples * _POINTS_PER_SAMPLE + 1)
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            try:
                return odeint(flow, state, times, rtol=1e-9, atol=1e-11, mxstep=20_000)[1:]
            except (ODEintWarning, OverflowError):
                return np.full((1, len(state)), np.inf)

    def towards(self, inputs: Sequence[float], target: Sequence[float]) -> list[float]:
        steps = [self.rates.get(name, math.inf) * self.sample_time for name in self.inputs]
        return np.clip(target, np.subtract(inputs, steps), np.add(inputs, steps)).tolist()

    def can_be_saved(self, state: Sequence[float], inputs: Sequence[float]) -> bool:
        """Whether a constant input, reached at the rate limit, keeps T below the limit."""
        coldest, *others = self.ranges.values()
        for target in itertools.product(coldest[:1], *others):
            x, u, peak, left = state, inputs, state[2], 2 * self.samples
            while left and peak <= self.limit:
                u = self.towards(u, target)
                count = min(left, 20) if tuple(u) == target else 1
                path = self.advance(x, u, count)
                x, peak, left = path[-1], max(peak, path[:, 2].max()), left - count
            if peak <= self.limit:
                return True
        return False

    def start(self, number: int) -> tuple[list[float], list[float]]:
        """A state and the inputs in force. Every other one is on the brink of being lost."""
        random = np.random.default_rng([self.seed, number])
        while True:
            inputs = [float(random.uniform(*ends)) for ends in self.ranges.values()]
            CA = random.uniform(0.3 * self.states["CA"], 1)
            state = [CA, random.uniform(0, 1 - CA), random.uniform(self.limit - 45, self.limit)]
            state += inputs[:1] * ("Tj" in self.states)
            if self.can_be_saved(state, inputs):
                break
        if number % 2:
            lost = self.limit
            for _ in range(random.integers(2, 8)):
                middle = [*state[:2], (state[2] + lost) / 2, *state[3:]]
                state, lost = (
                    (middle, lost) if self.can_be_saved(middle, inputs) else (state, middle[2])
                )
        return [float(value) for value in state], inputs


def _derivatives(p: dict[str, float], x: Sequence, u: Sequence, exp: Callable = math.exp) -> list:
    CA, CB, T = x[0], x[1], x[2]
    D, coolant = u[1] if len(u) > 1 else p["D"], x[3] if p["jacket"] else u[0]
    warmth = 1 / p["T0"] - 1 / T
    first = p["k1"] * exp(p["E1"] * warmth) * CA ** int(p["order"])
    second = p["k2"] * exp(p["E2"] * warmth) * CB
    heat = p["heat1"] * first + p["heat2"] * second + p["cooling"] * (coolant - T)
    lag = [(u[0] - coolant) / p["jacket"]] if p["jacket"] else []
    return [D * (1 - CA) - first, first - second - D * CB, D * (p["Tf"] - T) + heat, *lag]


@cache
def reactor(seed: int) -> Reactor:
    """Two in three are unstable at their setpoint."""
    random = np.random.default_rng(seed)
    while True:
        candidate = _draw(seed, random)
        at_rest = list(candidate.states.values()), list(candidate.inputs.values())
        is_wanted = (candidate.growth > 0) == bool(seed % 3)
        is_sane = candidate.growth * candidate.sample_time < 0.7 and candidate.ranges["Tc"][0] > 200
        if is_wanted and is_sane and candidate.can_be_saved(*at_rest):
            return candidate


def _draw(seed: int, random: np.random.Generator) -> Reactor:
    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    D, T0, CA = spread(0.02, 5), random.uniform(330, 420), random.uniform(0.2, 0.8)
    order, two_inputs, consecutive = 1 + (seed % 5 == 4), seed % 2, seed % 4 >= 2
    p = {
        "D": D,
        "T0": T0,
        "Tf": T0 - random.uniform(0, 50),
        "order": order,
        "k1": D * (1 - CA) / CA**order,
        "k2": D * spread(0.05, 0.6) * consecutive,
        "E1": random.uniform(6000, 13000),
        "E2": random.uniform(8000, 16000),
        "heat1": random.uniform(60, 280),
        "heat2": random.uniform(20, 200),
        "cooling": D * spread(1, 5),
        "jacket": spread(0.03, 0.3) / D * (random.random() < 0.5),
    }
    x = [CA, D * (1 - CA) / (D + p["k2"]), T0]
    Tc = brentq(lambda Tc: _derivatives(p, [*x, Tc], [Tc])[2], -1e4, 1e4)
    states = dict(zip(["CA", "CB", "T"] + ["Tj"] * bool(p["jacket"]), [*x, Tc], strict=False))
    inputs = {"Tc": Tc} | ({"D": D} if two_inputs else {})
    ranges = {"Tc": (Tc - random.uniform(20, 60), Tc + random.uniform(20, 70))}
    ranges |= (
        {"D": (D * random.uniform(0.2, 0.7), D * random.uniform(1.3, 2))} if two_inputs else {}
    )
    sample_time = spread(0.01, 0.1) / D
    rates = {
        name: (high - low) / (sample_time * random.uniform(2, 12))
        for name, (low, high) in ranges.items()
        if random.random() < 0.3
    }
    limit = T0 + random.uniform(1, 10)
    # Some ask for more product than the limit allows, so that the plant rides on it.
    setpoint = [
        {"T": T0} | ({"CA": CA} if two_inputs else {}),
        {"T": T0},
        {"T": limit + 5},
        {"CA": CA * random.uniform(0.3, 1)},
    ][random.choice(4, p=[0.4, 0.2, 0.15, 0.25])]
    tuning = [
        {},
        {"prediction_horizon": int(random.integers(4, 40))},
        {"prediction_horizon": 20, "move_horizon": int(random.choice([1, 2, 5, 20]))},
        {"prediction_horizon": 24, "move_blocks": [2, 2, 4, 8]},
    ][random.choice(4, p=[0.5, 0.2, 0.2, 0.1])]
    if len(setpoint) > 1:
        tuning["output_weights"] = {"CA": 100}
    point, held = np.array(list(states.values())), list(inputs.values())
    slopes = [
        np.subtract(_derivatives(p, point + step, held), _derivatives(p, point - step, held)) / 2e-6
        for step in 1e-6 * np.eye(len(point))
    ]
    growth = float(np.linalg.eigvals(slopes).real.max())
    samples = min(max(round(3 / (D * sample_time)), 60), 150)
    return Reactor(
        seed,
        p,
        states,
        inputs,
        ranges,
        rates,
        setpoint,
        limit,
        sample_time,
        samples,
        tuning,
        growth,
    )
