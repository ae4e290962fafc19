"""`controller.step` of the analytic laws, and of nonlinear_dmc on larger problems.

Each closed loop is simulated once. A fresh controller is then given its readings, and timed.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import stirloop
from benchmarks import reactors
from benchmarks.reactors import Tables
from benchmarks.report import Figure, Result, faster
from benchmarks.timing import builds, built, in_rounds, spread
from stirloop.base.arrays import Array

_SAMPLES, _SAMPLES_PER_SETPOINT = 600, 150


class Reactor(NamedTuple):
    model: str
    rates: Callable[[float, Array, float], list[float]]
    states: tuple[str, ...]
    input: str
    limits: dict[str, float]
    sample_s: float
    time_constant: str
    setpoints: tuple[float, float]

    def tables(self, samples: int, **keys: Any) -> Tables:
        """A run whose setpoint for T alternates, so that the law is not timed at rest."""
        loop = {
            "sample_time": f"{self.sample_s} s",
            "setpoint": {"T": self.setpoints[0]},
            "manipulate": {self.input: self.limits},
            "time_constant": self.time_constant,
        }
        return {
            "model": self.model,
            "duration": f"{samples * self.sample_s} s",
            "loops": {"reactor": loop | keys},
            "events": [
                {"at": f"{sample * self.sample_s} s", "setpoint": {"T": self.setpoint(sample)}}
                for sample in range(_SAMPLES_PER_SETPOINT, samples + 1, _SAMPLES_PER_SETPOINT)
            ],
        }

    def setpoint(self, sample: int) -> float:
        return self.setpoints[sample // _SAMPLES_PER_SETPOINT % 2]


PARALLEL = Reactor(
    model="parallel_reactions_cstr",
    rates=reactors.parallel_reactions,
    states=("CA", "T"),
    input="Q",
    limits={"min": -10, "max": 10},
    sample_s=1,
    time_constant="30 s",
    setpoints=(390, 400),
)
_COLD_FEED = Reactor(
    model="cold_feed_cstr",
    rates=reactors.cold_feed,
    states=("cA", "T"),
    input="F",
    limits={"min": 0, "max": 0.4},
    sample_s=60,
    time_constant="0.25 h",
    setpoints=(322, 332),
)
_LAWS = (
    (PARALLEL, "shortest_horizon", "model"),
    (PARALLEL, "shortest_horizon", "measured"),
    (_COLD_FEED, "model_state_feedback", "model"),
    (PARALLEL, "nonlinear_imc", "model"),
    (_COLD_FEED, "imc", "model"),
)


class Rehearsal:
    def __init__(self, tables: Tables, read: tuple[str, ...]) -> None:
        with threadpool_limits(1):
            self._run = stirloop.Run(tables)
            recording = self._run.simulate()
        if not recording.summary["passed"]:
            raise RuntimeError(f"the closed loop has failed: {recording.summary['loops']}")
        self.record = record = recording["reactor"]
        self._readings = self._rows(read, "")
        goals = self._rows(record.layout.controlled, ".setpoint")
        self._changes = [
            None if goal == before else goal
            for goal, before in zip(goals, [None, *goals], strict=False)
        ]

    def timed(self, build: str) -> list[float]:
        times, moves = [], []
        with built(build), threadpool_limits(1):
            controller = self._run.controller()
            for readings, change in zip(self._readings, self._changes, strict=True):
                began = perf_counter()
                move = controller.step(readings, change)
                times.append(perf_counter() - began)
                moves.append(move.inputs)
        for name in moves[0]:
            recorded = self.record[name]
            gap = np.abs([move[name] for move in moves] - recorded).max()
            if not gap <= 1e-3 * np.ptp(recorded):
                raise RuntimeError(f"the timed moves of {name} are {gap:g} from the closed loop's")
        return times

    def _rows(self, names: tuple[str, ...], suffix: str) -> list[dict[str, float]]:
        columns = np.transpose(self.record.numbers(*(name + suffix for name in names)))
        return [dict(zip(names, row, strict=True)) for row in columns.tolist()]


def analytic(quick: bool) -> Result:
    figures, details = [], []
    for reactor, law, estimator in _LAWS:
        tables = reactor.tables(_SAMPLES, law=law, estimator=estimator)
        rehearsal = Rehearsal(tables, reactor.states if estimator == "measured" else ("T",))
        contenders = {build: partial(rehearsal.timed, build) for build in builds()}
        contenders["solve_ivp"] = partial(_solve_ivp_times, reactor, rehearsal)
        rounds = in_rounds(contenders, 2 if quick else 9)
        rows = {name: spread(times) for name, times in rounds.items()}
        what, peer = f"{law}, estimator {estimator}", rows["solve_ivp"]["median_s"]
        figures += [faster(f"{what}, {b}", rows[b]["median_s"], peer, 4) for b in builds()]
        details += [
            {"law": what, "model": reactor.model, "contender": name, **row}
            for name, row in rows.items()
        ]
    method = (
        f"Medians over a closed loop of {_SAMPLES} samples with setpoint steps, model update "
        "included. The peer is one solve_ivp call over one sample from the same states, with a "
        "plain-float right-hand side and default tolerances."
    )
    return Result(method, figures, details)


def scaling(quick: bool) -> Result:
    sizes = {
        "as it is": (1, 20, 20),
        "10 times both horizons": (1, 200, 200),
        "10 times the prediction horizon": (1, 200, 20),
        "10 times the states": (10, 20, 20),
    }
    contenders: dict[tuple[str, str], Callable[[], list[float]]] = {}
    for what, (zones, horizon, moves) in sizes.items():
        tables = reactors.two_by_two(zones, prediction_horizon=horizon, move_horizon=moves)
        if quick:
            tables |= {"duration": "0.2 h", "events": []}
        rehearsal = Rehearsal(tables, tuple(tables["model"]["states"]))
        contenders |= {(what, build): partial(rehearsal.timed, build) for build in builds()}
    rows = {key: spread(times) for key, times in in_rounds(contenders, 1 if quick else 3).items()}
    figures = []
    for (what, build), row in rows.items():
        for key, label, most in (("mean_s", "Mean", 15), ("max_s", "Worst", 30)):
            ours, base = row[key], rows["as it is", build][key]
            figure = Figure(f"{label} move, {what}, {build}", ours, "s", base, ours / base)
            if "horizon" in what:
                figure = figure._replace(target=f"at most {most}", met=ours <= most * base)
            figures += [figure] if what != "as it is" else []
    method = (
        "The peer is stirloop on the 2x2 problem as it is, and the ratio is ours / peer. For 40 "
        "states, all measured, the reactor is cut into ten zones that mix with their neighbours."
    )
    details = [{"problem": what, "build": build, **row} for (what, build), row in rows.items()]
    return Result(method, figures, details)


def _solve_ivp_times(reactor: Reactor, rehearsal: Rehearsal) -> list[float]:
    states = np.transpose([rehearsal.record[f"{name}.true"] for name in reactor.states]).copy()
    times, ends, span = [], [], (0, reactor.sample_s)
    for state, value in zip(states, rehearsal.record[reactor.input].tolist(), strict=True):
        began = perf_counter()
        solution = solve_ivp(reactor.rates, span, state, args=(value,))
        times.append(perf_counter() - began)
        ends.append(solution.y[:, -1])
    if not np.allclose(ends[:-1], states[1:], rtol=1e-4):
        raise RuntimeError(f"the peer's equations are not those of {reactor.model}")
    return times
