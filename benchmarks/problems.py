"""The five problems: the plant, closed loop and cost that every contender shares.

The peers import this too, so it needs nothing but the standard library.
"""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple, TypedDict

# The rows of A, then b: Euler, midpoint, Kutta's third order and the classical method.
_TABLEAUS = {
    1: ([], [1.0]),
    2: ([[0.5]], [0.0, 1.0]),
    3: ([[0.5], [-1.0, 2.0]], [1 / 6, 2 / 3, 1 / 6]),
    4: ([[0.5], [0.0, 0.5], [0.0, 0.0, 1.0]], [1 / 6, 1 / 3, 1 / 3, 1 / 6]),
}
_INPUT_SLACK = 1e-5  # of its span

Step = Callable[[list[float], Sequence[float] | None], Sequence[float]]
"""(the states as read, the setpoint if it has just changed) -> inputs."""


class Trial(TypedDict):
    cost: float
    excess: dict[str, float]
    move_s: list[float]


class Input(NamedTuple):
    start: float
    low: float
    high: float
    weight: float
    step: float = math.inf
    """The largest move."""


class Limit(NamedTuple):
    low: float
    high: float
    penalty: float
    """What a peer pays for a squared excess."""

    @property
    def size(self) -> float:
        return max(abs(end) for end in self[:2] if math.isfinite(end))


@dataclass(frozen=True)
class Problem:
    """Every state is read, and a move is planned for every sample of the horizon."""

    time_unit: str
    sample_time: float
    horizon: int
    start: Mapping[str, float]
    inputs: Mapping[str, Input]
    definitions: Mapping[str, str]
    """Each may use those before it."""
    derivatives: Mapping[str, str]
    weights: Mapping[str, float]
    setpoints: Sequence[Sequence[float]]
    """They are not known in advance."""
    samples_each: int
    plant_steps: int
    limits: Mapping[str, Limit] = field(default_factory=dict)
    noise: Mapping[str, float] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)
    """By which a peer divides a state."""
    is_stiff: bool = False

    @cached_property
    def _evaluate(self) -> Any:
        lines = [
            "def evaluate(state, inputs, exp):",
            f"[{', '.join(self.start)}], [{', '.join(self.inputs)}] = state, inputs",
            *(f"{name} = {text}" for name, text in self.definitions.items()),
            f"return [{', '.join(self.derivatives.values())}], [{', '.join(self.limits)}]",
        ]
        exec("\n    ".join(lines), names := dict[str, Any]())
        return names["evaluate"]

    def rates(self, state: Sequence[Any], inputs: Sequence[Any], exp: Any = math.exp) -> list[Any]:
        """On floats or, with CasADi's `exp`, on symbols."""
        return list(self._evaluate(state, inputs, exp)[0])

    def limited(self, state: Sequence[Any], exp: Any = math.exp) -> list[Any]:
        """The outputs that have limits, none of which depends on an input."""
        return list(self._evaluate(state, [0.0] * len(self.inputs), exp)[1])

    def advance(
        self, state: list[Any], inputs: Sequence[Any], stages: int, steps: int, exp: Any = math.exp
    ) -> list[Any]:
        """The state one sample later, by an explicit Runge-Kutta method."""
        rows, last = _TABLEAUS[stages]
        for _ in range(steps):
            slopes: list[list[Any]] = []
            point = state
            for row in (*rows, last):
                slopes.append(self.rates(point, inputs, exp))
                point = state
                for weight, slope in zip(row, slopes, strict=True):
                    if h := weight * self.sample_time / steps:
                        point = [x + h * k for x, k in zip(point, slope, strict=True)]
            state = point
        return state

    def closed_loop(self, step: Step) -> Trial:
        """Only `step` is timed. A lost plant, or an input beyond a limit, costs infinity."""
        trial = Trial(cost=0.0, excess=dict.fromkeys(self.limits, 0.0), move_s=[])
        state, noise = list(self.start.values()), random.Random(1)
        previous: Sequence[float] = [item.start for item in self.inputs.values()]
        for sample in range(len(self.setpoints) * self.samples_each):
            setpoint = self.setpoints[sample // self.samples_each]
            change = None if sample % self.samples_each else setpoint
            spreads = (self.noise.get(name, 0.0) for name in self.start)
            readings = [noise.gauss(x, spread) for x, spread in zip(state, spreads, strict=True)]
            began = perf_counter()
            inputs = step(readings, change)
            trial["move_s"].append(perf_counter() - began)
            try:
                if not all(map(_is_allowed, self.inputs.values(), inputs, previous)):
                    raise ArithmeticError
                state = self.advance(state, inputs, 4, self.plant_steps)
                self._score(trial, state, setpoint, inputs, previous)
            except ArithmeticError:
                trial["cost"] = math.inf
            if not trial["cost"] < math.inf:
                return trial | {"cost": math.inf}
            previous = inputs
        return trial

    def _score(
        self,
        trial: Trial,
        state: list[float],
        setpoint: Sequence[float],
        inputs: Sequence[float],
        previous: Sequence[float],
    ) -> None:
        values = dict(zip(self.start, state, strict=True))
        for (name, weight), goal in zip(self.weights.items(), setpoint, strict=True):
            trial["cost"] += (weight * (values[name] - goal)) ** 2
        for item, now, before in zip(self.inputs.values(), inputs, previous, strict=True):
            trial["cost"] += (item.weight * (now - before)) ** 2
        for (name, limit), y in zip(self.limits.items(), self.limited(state), strict=True):
            trial["excess"][name] = max(trial["excess"][name], limit.low - y, y - limit.high)


def _is_allowed(item: Input, value: float, previous: float) -> bool:
    slack = _INPUT_SLACK * (item.high - item.low)
    is_within = item.low - slack <= value <= item.high + slack
    return is_within and abs(value - previous) <= item.step + slack


_PLAIN = Problem(
    time_unit="h",
    sample_time=0.005,
    horizon=20,
    start={"CA": 2.1426, "CB": 1.0903, "T": 114.1466, "TK": 112.8479},
    inputs={"D": Input(14.19, 3, 35, 0.05), "QK": Input(-1113.5, -9000, 0, 2e-4)},
    definitions={
        "k1": "1.287e12 * exp(-9758.3 / (T + 273.15))",
        "r3": "9.043e9 * exp(-8560 / (T + 273.15)) * CA * CA",
        "exchange": "4032 * 0.215 * (TK - T)",
        "released": "exchange / 10 - k1 * (4.2 * CA - 11 * CB) + 41.85 * r3",
    },
    derivatives={
        "CA": "D * (5.1 - CA) - k1 * CA - r3",
        "CB": "k1 * (CA - CB) - D * CB",
        "T": "D * (104.9 - T) + released / (0.9342 * 3.01)",
        "TK": "(QK - exchange) / 10",
    },
    weights={"CB": 10, "T": 0.2},
    setpoints=[(0.9, 110), (1.05, 114), (0.8, 106)],
    samples_each=100,
    plant_steps=20,
)
_LIMITED = replace(
    _PLAIN,
    inputs={"D": Input(14.19, 3, 35, 0.05, 2), "QK": Input(-1113.5, -9000, 0, 2e-4, 1000)},
    limits={"CA": Limit(-math.inf, 3.0, 1e5)},
    noise={"CA": 0.01, "CB": 0.005, "T": 0.1, "TK": 0.1},
)
# Henson and Seborg's reactor: from its cold steady state to unstable ones just below the limit.
_UNSTABLE = Problem(
    time_unit="min",
    sample_time=0.05,
    horizon=20,
    start={"CA": 0.87725, "T": 324.475},
    inputs={"Tc": Input(300, 250, 350, 0.1)},
    definitions={"r": "7.2e10 * exp(-8750 / T) * CA"},
    derivatives={"CA": "1 - CA - r", "T": "350 - T + 5e4 / 239 * r + 5e4 / 23900 * (Tc - T)"},
    weights={"T": 1},
    setpoints=[(350,), (354.8,), (345,)],
    samples_each=100,
    plant_steps=20,
    limits={"T": Limit(-math.inf, 355, 1e4)},
    noise={"CA": 0.002, "T": 0.1},
)
# The industrial semi-batch polymerisation of Lucia, Andersson, Brandt, Diehl and Engell (2014).
_POLYMER = Problem(
    time_unit="h",
    sample_time=50 / 3600,
    horizon=20,
    start={"mW": 10000, "mA": 853, "mP": 26.5, "TR": 363.15, "TS": 363.15, "TM": 363.15}
    | {"TEK": 308.15, "TAWT": 308.15, "fed": 300},
    inputs={
        "feed": Input(0, 0, 30000, 1e-5),
        "TMin": Input(363.15, 333.15, 373.15, 3e-3),
        "TEKin": Input(363.15, 333.15, 373.15, 3e-3),
    },
    definitions={
        "m": "mW + mA + mP",
        "activity": "7 * (4 + 28 * mP / (mA + mP)) * mA",
        "r1": "activity * exp(-8500 / (8.314 * TR)) * (1 - 200 / m)",
        "r2": "activity * exp(-8500 / (8.314 * TEK)) * 200 / m",
        "kA": "65 * (17280 * mW + 3600 * mA + 360 * mP) / m",
        "Tad": "TR + 950 * mA / (5 * m)",
    },
    derivatives={
        "mW": "0.333 * feed",
        "mA": "0.667 * feed - r1 - r2",
        "mP": "r1 + r2",
        "TR": "(3 * feed * (298.15 - TR) - kA * (TR - TS) - 1e5 * (TR - TEK) + 950 * r1) / (5 * m)",
        "TS": "kA * (TR - 2 * TS + TM) / (0.47 * 39000)",
        "TM": "(1.26e6 * (TMin - TM) + kA * (TS - TM)) / 21000",
        "TEK": "(1e5 * (TR - TEK) - 3.6e6 * (TEK - TAWT) + 950 * r2) / 1000",
        "TAWT": "(4.2e5 * (TEKin - TAWT) - 3.6e6 * (TAWT - TEK)) / 4200",
        "fed": "feed",
    },
    weights={"mP": 1e-4},
    setpoints=[(21000,)],
    samples_each=130,
    plant_steps=80,
    limits={
        "TR": Limit(361.15, 365.15, 1e3),
        "Tad": Limit(-math.inf, 382.15, 1e3),
        "fed": Limit(-math.inf, 30000, 1e-2),
    },
    scales=dict.fromkeys(("mW", "mA", "mP", "fed"), 1000.0),
    is_stiff=True,
)


def _column(stages: int = 41, feed: int = 21) -> Problem:
    """Skogestad's column A, with constant holdups, under reflux L and boil-up V."""
    reflux, boilup = 2.70629, 3.20629

    def profile(bottoms: float) -> list[float]:
        """At rest, by the balance below each stage, up to one beyond the condenser."""
        x = [bottoms]
        for n in range(1, stages):
            rising = boilup * 1.5 * x[-1] / (1 + 0.5 * x[-1]) + (reflux + 1 - boilup) * bottoms
            x.append(rising / (reflux + 1) if n < feed else (rising - 0.5) / reflux)
        return x

    low, high = 0.009, 0.011
    for _ in range(50):
        *_, top, condenser = profile(middle := (low + high) / 2)
        low, high = (low, middle) if condenser > 1.5 * top / (1 + 0.5 * top) else (middle, high)
    rates = {"x1": "(L + 1) * (x2 - x1) - V * (y1 - x1)"}
    for n in range(2, stages):
        down, out = ("L + 1" if n < feed else "L"), ("L + 1" if n <= feed else "L")
        rates[f"x{n}"] = f"({down}) * x{n + 1} - ({out}) * x{n} + V * (y{n - 1} - y{n})"
    rates[f"x{feed}"] += " + 0.5"
    rates[f"x{stages}"] = f"V * (y{stages - 1} - x{stages})"
    return Problem(
        time_unit="min",
        sample_time=4,
        horizon=15,
        start=dict(zip(rates, profile(low), strict=True)),
        inputs={"L": Input(reflux, 0, 6, 1), "V": Input(boilup, 0, 6, 1)},
        definitions={f"y{n}": f"1.5 * x{n} / (1 + 0.5 * x{n})" for n in range(1, stages)},
        derivatives={name: f"2 * ({rate})" for name, rate in rates.items()},
        weights={f"x{stages}": 100, "x1": 100},
        setpoints=[(0.993, 0.01), (0.99, 0.006), (0.985, 0.012)],
        samples_each=40,
        plant_steps=80,
        is_stiff=True,
    )


PROBLEMS = {
    "plain": _PLAIN,
    "limits": _LIMITED,
    "hs_cstr": _UNSTABLE,
    "column_a": _column(),
    "poly": _POLYMER,
}
