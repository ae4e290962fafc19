"""A whole simulated, recorded run against the loop that one would write by hand."""

import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
from scipy.integrate import solve_ivp

import stirloop
from benchmarks.report import Result, faster
from benchmarks.steps import PARALLEL
from benchmarks.timing import builds, built, in_rounds, spread
from stirloop.base.arrays import Array
from stirloop.base.durations import parse_duration

_START = (1.32, 400.0259)
_HEAT_CAPACITY = 42.0
_LARGEST_GAP_K = 0.05


def ours(samples: int, build: str) -> tuple[float, Array]:
    """The seconds taken, and the temperatures."""
    with built(build), tempfile.TemporaryDirectory() as folder:
        run = stirloop.Run(PARALLEL.tables(samples, law="shortest_horizon"))
        began = perf_counter()
        temperatures = run.simulate(record=Path(folder, "run.sqlite"))["reactor"]["T"]
        return perf_counter() - began, temperatures


def by_hand(samples: int) -> tuple[float, Array]:
    """Valluri, Soroush and Nikravesh's eq 24, with the rows kept in memory."""
    rates, span, gamma = (
        PARALLEL.rates,
        (0, PARALLEL.sample_s),
        parse_duration(PARALLEL.time_constant),
    )
    low, high = PARALLEL.limits["min"], PARALLEL.limits["max"]
    began = perf_counter()
    plant, model, rows = np.array(_START), np.array(_START), []
    for sample in range(samples + 1):
        slope = (PARALLEL.setpoint(sample) - float(plant[1])) / gamma
        heat = min(max(_HEAT_CAPACITY * (slope - rates(0, model, 0)[1]), low), high)
        rows.append((*plant, heat))
        plant = solve_ivp(rates, span, plant, args=(heat,)).y[:, -1]
        model = solve_ivp(rates, span, model, args=(heat,)).y[:, -1]
    temperatures = np.array(rows)[:, 1]
    return perf_counter() - began, temperatures


def measure(quick: bool) -> Result:
    figures, details = [], []
    for samples in (600, 3_000 if quick else 10_000):
        contenders = {build: partial(ours, samples, build) for build in builds()}
        outcomes = in_rounds({**contenders, "peer": partial(by_hand, samples)}, 3 if quick else 7)
        seconds = {name: spread(s for s, _ in runs)["median_s"] for name, runs in outcomes.items()}
        for build in builds():
            gap = float(np.abs(outcomes[build][0][1] - outcomes["peer"][0][1]).max())
            what = f"{samples:,} samples, {build}"
            figures.append(faster(what, seconds[build], seconds["peer"], 2, gap < _LARGEST_GAP_K))
            details.append(
                {"run": what, "per_sample_s": seconds[build] / samples, "largest_gap_in_K": gap}
            )
    method = (
        f"shortest_horizon on {PARALLEL.model}, with its model simulated alongside. Ours is "
        "`simulate(record=...)` of a loaded run: designing the law, the loop, the file, and "
        "reading a column back. The peer calls solve_ivp for the plant and for the model at each "
        "sample, with plain floats and default tolerances, and writes no file. The temperatures "
        f"must agree within {_LARGEST_GAP_K} K."
    )
    return Result(method, figures, details)
