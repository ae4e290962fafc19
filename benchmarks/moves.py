"""One move of nonlinear_dmc on each of five problems, against tuned acados, do-mpc and fatrop."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

import stirloop
from benchmarks import tuning
from benchmarks.environments import Peer, running
from benchmarks.problems import PROBLEMS, Problem, Trial
from benchmarks.report import Figure, NotMeasuredError, Result, faster
from benchmarks.timing import builds, built, in_rounds, spread

_PEERS = {
    "acados": ("acados_rti", ["comma-deps-acados==0.2.2.*", "cython", "setuptools"], tuning.acados),
    "do-mpc": ("dompc", ["do-mpc==5.1.*"], tuning.do_mpc),
    "fatrop": ("fatrop", None, tuning.fatrop),
}
_COST_MARGIN = 0.005
# As shares of a limit: by which a peer may pass the converged excess, and we may pass the peer's.
_PEERS_MARGIN, _OUR_MARGIN = 1e-3, 1e-4
_SECONDS_EACH = 6.0
_METHOD = (
    "Each contender controls the same plant, with the same noise. A move is timed from readings in "
    "to inputs out. A peer's settings are its fastest whose cost is at most 0.5% above that of "
    "fatrop run to convergence, and whose excess is at most 0.1% of the limit above it. Our time "
    "counts only if our cost is at most 0.5% above that peer's, and our excess no worse, to 0.01% "
    "of the limit. The maximum is of each sample's median over the rounds."
)


def run_of(problem: Problem, **keys: Any) -> stirloop.Run:
    derived = [name for name in problem.limits if name in problem.definitions]
    model = {
        "time_unit": problem.time_unit,
        "states": problem.start,
        "inputs": {
            n: {"initial": x[0], "min": x[1], "max": x[2]} for n, x in problem.inputs.items()
        },
        "definitions": problem.definitions,
        "derivatives": problem.derivatives,
        "outputs": {name: name for name in derived},
    }
    loop = {
        "law": "nonlinear_dmc",
        "estimator": "measured",
        "sample_time": f"{problem.sample_time!r} {problem.time_unit}",
        "setpoint": dict(zip(problem.weights, problem.setpoints[0], strict=True)),
        "manipulate": {
            name: {"max_rate": item.step / problem.sample_time} if item.step < math.inf else {}
            for name, item in problem.inputs.items()
        },
        "prediction_horizon": problem.horizon,
        "move_horizon": problem.horizon,
        "output_weights": problem.weights,
        "move_weights": {name: item.weight for name, item in problem.inputs.items()},
        "output_limits": {name: limit[:2] for name, limit in problem.limits.items()},
        "infer": derived,
    }
    return stirloop.Run({"model": model, "loops": {"main": loop | keys}})


def ours(problem: Problem, run: stirloop.Run, build: str) -> Trial:
    with built(build), threadpool_limits(1):  # an idle BLAS thread would spin beside the moves
        move = run.controller().step
    states, controlled = tuple(problem.start), tuple(problem.weights)

    def step(state: list[float], setpoint: Sequence[float] | None) -> Sequence[float]:
        change = setpoint and dict(zip(controlled, setpoint, strict=False))
        return [*move(dict(zip(states, state, strict=False)), change or None).inputs.values()]

    with threadpool_limits(1):
        return problem.closed_loop(step)


def race(name: str, quick: bool) -> Result:
    problem, notes = PROBLEMS[name], []
    run = run_of(problem)
    contenders: dict[str, Callable[[], Trial]] = {
        build: partial(ours, problem, run, build) for build in builds()
    }
    with contextlib.ExitStack() as stack:
        peers: dict[str, Peer] = {}
        for peer, (module, requirements, _) in _PEERS.items():
            try:
                peers[peer] = stack.enter_context(running(module, requirements))
            except NotMeasuredError as error:
                notes.append(f"{peer} is not measured: {error}.")
        best = peers["fatrop"].ask(tuning.converged(name))
        is_valid = partial(_is_as_good, problem, _PEERS_MARGIN, best)
        for peer, process in peers.items():
            print(f"tuning {peer} on {name}, which compiles on first use", file=sys.stderr)
            variants = _PEERS[peer][2](name, process.ask, is_valid)
            notes.append(f"{process.versions}{'' if variants else ' has no valid settings'}.")
            for variant in variants:
                settings = {key: value for key, value in variant.items() if key != "name"}
                contenders[f"{peer}: {json.dumps(settings)}"] = partial(process.ask, variant)
        trials = in_rounds(_rationed(contenders), 3 if quick else 15)
    rows = {key: _row(key, list(filter(None, found))) for key, found in trials.items()}
    method = f"{_METHOD} The converged cost is {best['cost']:.5g}. {' '.join(notes)}"
    return Result(method, _figures(name, rows), list(rows.values()))


def _rationed(contenders: Mapping[str, Callable[[], Trial]]) -> dict[str, Callable[[], Any]]:
    """A slow contender sits out the rounds after it has had its share of time."""
    spent = dict.fromkeys(contenders, 0.0)

    def turn(key: str) -> Trial | None:
        if spent[key] > _SECONDS_EACH:
            return None
        trial = contenders[key]()
        spent[key] += sum(trial["move_s"])
        return trial

    return {key: partial(turn, key) for key in contenders}


def _is_as_good(problem: Problem, margin: float, other: Any, trial: Any) -> bool:
    return bool(trial["cost"] <= (1 + _COST_MARGIN) * other["cost"]) and all(
        trial["excess"][name] <= other["excess"][name] + margin * limit.size
        for name, limit in problem.limits.items()
    )


def _row(contender: str, trials: list[Trial]) -> dict[str, Any]:
    worst = max(trials, key=lambda trial: trial["cost"])
    times = spread(trial["move_s"] for trial in trials)
    return {"contender": contender, "cost": worst["cost"], "excess": worst["excess"], **times}


def _figures(name: str, rows: Mapping[str, Mapping[str, Any]]) -> list[Figure]:
    def against(peer: str, build: str, key: str, times: float | None) -> list[Figure]:
        rivals = [row for label, row in rows.items() if ":" in label and label.startswith(peer)]
        if not rivals or build not in rows:
            return []
        rival = min(rivals, key=lambda row: row[key])
        counts = _is_as_good(PROBLEMS[name], _OUR_MARGIN, rival, rows[build])
        what = f"{key.removesuffix('_s')}, {build}, against {rival['contender'].partition(':')[0]}"
        what += "" if counts else ", which controls better"
        return [faster(what, rows[build][key], rival[key], times, counts)]

    plain = 1 if name in ("plain", "limits") else None
    return [
        *(figure for key in ("mean_s", "p99_s") for figure in against("", "compiled", key, 2)),
        *against("do-mpc", "compiled", "mean_s", 200 if name == "plain" else None),
        *against("", "no compiler", "mean_s", plain),
    ]
