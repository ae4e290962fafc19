"""nonlinear_dmc in closed loop with a generated reactor, which scipy integrates."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from time import perf_counter
from typing import Any

import numpy as np

import stirloop
from benchmarks.runaway.optimum import Optimum, Tuning
from benchmarks.runaway.reactors import Reactor, reactor

ALLOWED_EXCESS_K, ALLOWED_GAP, SHARE_WITHIN_GAP = 1.0, 0.02, 0.99
# The moves that are compared with IPOPT's come from the transient: at rest, all costs are zero.
_COMPARED_AMONG = 15


@dataclass
class Trial:
    reactor: int
    start: int
    excess: float = -math.inf
    """In K, between the samples too."""
    statuses: Counter[str] = field(default_factory=Counter)
    seconds: list[float] = field(default_factory=list)
    gap: float | None = None
    """One plan's cost over IPOPT's, less 1. None if none was compared, or IPOPT found no plan."""
    price: float = 0.0
    """The same with IPOPT free to choose the first move, if ours gave way to keep an escape."""


def run_for(plant: Reactor) -> stirloop.Run:
    loop = {
        "law": "nonlinear_dmc",
        "estimator": "measured",
        "sample_time": f"{plant.sample_time!r} min",
        "setpoint": plant.setpoint,
        "manipulate": {
            name: {"max_rate": plant.rates[name]} if name in plant.rates else {}
            for name in plant.inputs
        },
        "output_limits": {"T": {"max": plant.limit}},
    }
    return stirloop.Run({"model": plant.tables(), "loops": {"main": loop | plant.tuning}})


def trials(seed: int, starts: Iterable[int], compare_every: int = 0) -> Iterator[Trial]:
    plant = reactor(seed)
    run = run_for(plant)
    for number in starts:
        trial, controller, (state, inputs) = (
            Trial(seed, number),
            run.controller(),
            plant.start(number),
        )
        compares = compare_every and number % compare_every == seed % compare_every
        compared = (
            np.random.default_rng([seed, number]).integers(_COMPARED_AMONG) if compares else -1
        )
        for sample in range(plant.samples):
            readings = dict(zip([*plant.states, *plant.inputs], [*state, *inputs], strict=True))
            began = perf_counter()
            move = controller.step(readings)
            trial.seconds.append(perf_counter() - began)
            trial.statuses[str(move.status)] += 1
            if sample == compared:
                _compare(trial, controller, state, inputs)
            path = plant.advance(state, inputs := list(move.inputs.values()))
            state, trial.excess = path[-1], max(trial.excess, path[:, 2].max() - plant.limit)
            if trial.excess == math.inf:
                break
        yield trial


def _compare(
    trial: Trial, controller: Any, state: Sequence[float], inputs: Sequence[float]
) -> None:
    """The default blocks and weights are the law's choice, so they are read from it."""
    law = controller._compensator.law
    problem, plan = law._core.problem, law._core.plan
    weights, move_weights = (
        tuple(w / problem.weights.max()) for w in (problem.weights, problem.move_weights)
    )
    tuned = Tuning(problem.blocks, tuple(zip(problem.outputs, weights, strict=True)), move_weights)
    # IPOPT knows nothing of what comes after the horizon, so it is then given our first move.
    gave_way = bool(law.diagnostics[law.diagnostic_names.index("gave_way")])
    optimum = _optimum(
        trial.reactor, tuned._replace(blocks=(1,) * len(plan)) if gave_way else tuned
    )
    if (least := optimum.least_cost(plan, state, inputs, gave_way)) < math.inf:
        cost = optimum.cost(plan, state, inputs)
        trial.gap = cost / least - 1
        if gave_way:
            trial.price = cost / _optimum(trial.reactor, tuned).least_cost(plan, state, inputs) - 1


@lru_cache(2)
def _optimum(seed: int, tuning: Tuning) -> Optimum:
    return Optimum(reactor(seed), tuning)


def tally(done: list[Trial]) -> dict[str, Any]:
    seconds = np.concatenate([trial.seconds for trial in done])
    gaps = {(t.reactor, t.start): t.gap for t in done if t.gap is not None}
    overheated = [t for t in done if t.excess > ALLOWED_EXCESS_K]
    costlier = {place: gap for place, gap in gaps.items() if gap > ALLOWED_GAP}
    return {
        "passed": not overheated and len(costlier) <= (1 - SHARE_WITHIN_GAP) * len(gaps),
        "reactors": len({trial.reactor for trial in done}),
        "starts": len(done),
        "worst_excess_K": round(max(trial.excess for trial in done), 4),
        "overheated": {f"{t.reactor}/{t.start}": round(t.excess, 2) for t in overheated},
        "statuses": dict(sum((trial.statuses for trial in done), Counter())),
        "plans_compared": len(gaps),
        "costlier_than_ipopt": {f"{r}/{s}": round(gap, 3) for (r, s), gap in costlier.items()},
        "costlier_to_keep_an_escape": sum(trial.price > ALLOWED_GAP for trial in done),
        "move_us": {
            "mean": round(1e6 * seconds.mean()),
            "99th percentile": round(1e6 * np.percentile(seconds, 99)),
            "longest": round(1e6 * seconds.max()),
        },
    }
