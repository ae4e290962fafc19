"""One move of nonlinear_dmc on the 2x2 problem, against acados and do-mpc."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import stirloop
from benchmarks import two_by_two as problem
from benchmarks.environments import Peer, running
from benchmarks.report import Figure, NotMeasuredError, Result, faster
from benchmarks.timing import BUILDS, builds, built, in_rounds, spread

RUN_FILE = Path(__file__).parents[1] / "configs" / "two_by_two.toml"

Variants = Mapping[str, Mapping[str, Any]]

_METHOD = (
    "Each contender controls the same plant for 300 samples a round. A move is timed from "
    "measurement in to input out, and setpoints are passed only when they change. A contender is "
    f"valid if every solve succeeds and the cost is within {problem.COST_TOLERANCE:.1%} of "
    f"{problem.CONVERGED_COST}."
)
# One step a sample is enough for each of these orders, so more would only be slower.
_STAGES = (1, 2, 3, 4)
_QPOASES = {"qp_solver": "FULL_CONDENSING_QPOASES"}
_FULL = {"qp_solver": "FULL_CONDENSING_HPIPM"}
_PARTIAL = {"qp_solver": "PARTIAL_CONDENSING_HPIPM"}
_WARM = {"qp_solver_warm_start": 1}
_HASTY = {"hpipm_mode": "SPEED_ABS", **_WARM}
_CONDENSINGS: Variants = {
    **{f"{blocks} blocks": _PARTIAL | {"qp_solver_cond_N": blocks} for blocks in (20, 10, 5, 2)},
    "full condensing": _FULL,
}
# The package is built with these two QP solvers and no other.
_QP_SOLVERS: Variants = {
    "HPIPM, 20 blocks, defaults": _PARTIAL,
    "HPIPM, 20 blocks, SPEED": _PARTIAL | {"hpipm_mode": "SPEED"},
    "HPIPM, full condensing, defaults": _FULL,
    **{
        f"HPIPM, {name}, SPEED_ABS, warm, tolerance {tolerance:g}": (
            {**options, **_HASTY, "qp_tol": tolerance}
        )
        for name, options in _CONDENSINGS.items()
        for tolerance in (1e-4, 1e-3)
    },
    "qpOASES, full condensing, cold": _QPOASES,
    "qpOASES, full condensing, warm": _QPOASES | _WARM,
}
_FINALISTS = 4
_WARM_IPOPT = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-9,
    "warm_start_mult_bound_push": 1e-9,
    "mu_init": 1e-6,
}
_HASTY_IPOPT = _WARM_IPOPT | {"tol": 1e-4}
_DO_MPC: Variants = {
    "degree 2, warm plan": {"degree": 2, "ipopt": {}},
    "degree 2, warm plan and multipliers": {"degree": 2, "ipopt": _WARM_IPOPT},
    "degree 2, warm plan and multipliers, tolerance 1e-4": {"degree": 2, "ipopt": _HASTY_IPOPT},
    "degree 1, warm plan and multipliers, tolerance 1e-4": {"degree": 1, "ipopt": _HASTY_IPOPT},
}


def ours(run: stirloop.Run, build: str) -> problem.Trial:
    with built(build):
        controller = run.controller()

    def step(state: list[float], setpoint: Sequence[float] | None) -> Sequence[float]:
        readings = {"CA": state[0], "CB": state[1], "T": state[2], "TK": state[3]}
        change = {"CB": setpoint[0], "T": setpoint[1]} if setpoint else None
        inputs = controller.step(readings, change).inputs
        return inputs["D"], inputs["QK"]

    with threadpool_limits(1):
        return problem.closed_loop(step)


def alone(quick: bool) -> Result:
    return Result(_METHOD, [], list(_race(_ours(), 2 if quick else 9).values()))


def against_acados(quick: bool) -> Result:
    with running("acados_rti", ["comma-deps-acados==0.2.2.*", "cython", "setuptools"]) as peer:
        print("acados compiles each variant on first use", file=sys.stderr)
        contenders = _contenders("acados", peer, _acados_variants(peer))
        heats = _race(contenders, 1 if quick else 5)
        finalists = {name: contenders[name] for name in _ranked(heats)[:_FINALISTS]}
        rows = _race(_ours() | finalists, 3 if quick else 21)
    best = rows[_ranked(rows)[0]]
    figures = _figures(rows, best, {"compiled": 2})
    build = builds()[0]
    what = f"Median move, {build}, against that variant's own solver time"
    figures.append(faster(what, rows[build]["median_s"], best["own_solver_s"], None))
    method = (
        f"{_METHOD} The peer is {peer.versions}. All its variants are timed, and the "
        f"{_FINALISTS} fastest valid ones then take turns with stirloop in a final. An inlined ERK "
        "is generated with the model as a discrete step, and its number is that of its stages. The "
        f"ratios are against the fastest: {best['contender']}."
    )
    details = [{"race": "final", **row} for row in rows.values()]
    return Result(method, figures, details + [{"race": "heat", **row} for row in heats.values()])


def against_do_mpc(quick: bool) -> Result:
    with running("dompc", ["do-mpc==5.1.*"]) as peer:
        rows = _race(_ours() | _contenders("do-mpc", peer, _DO_MPC), 1 if quick else 5)
    best = rows[_ranked(rows)[0]]
    method = f"{_METHOD} The peer is {peer.versions}, at its fastest: {best['contender']}."
    figures = _figures(rows, best, {"compiled": 150, "no compiler": 40})
    return Result(method, figures, list(rows.values()))


def _acados_variants(peer: Peer) -> Variants:
    """For each QP solver, more stages until the cost is valid, and with those both interfaces."""
    variants = {}

    def add(stages: int, solver: str, cython: bool, built_in: bool = False) -> dict[str, Any]:
        method = f"{'built-in' if built_in else 'inlined'} ERK{stages}"
        variant = {"stages": stages, "built_in": built_in, "options": _QP_SOLVERS[solver]}
        name = f"{method}, {solver}, {'Cython' if cython else 'ctypes'}"
        variants[name] = variant | {"cython": cython}
        return variants[name]

    for solver in _QP_SOLVERS:
        for stages in _STAGES:
            if problem.is_valid(peer.ask(add(stages, solver, cython=True))["cost"]):
                add(stages, solver, cython=False)
                break
    for solver in list(_QP_SOLVERS)[-2:]:
        add(1, solver, cython=True, built_in=True)
    add(3, next(iter(_QP_SOLVERS)), cython=False, built_in=True)
    return variants


def _ours() -> dict[str, Callable[[], Any]]:
    run = stirloop.load(RUN_FILE)
    return {build: partial(ours, run, build) for build in builds()}


def _contenders(name: str, peer: Peer, variants: Variants) -> dict[str, Callable[[], Any]]:
    return {f"{name}, {label}": partial(peer.ask, item) for label, item in variants.items()}


def _race(contenders: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, dict[str, Any]]:
    rows = {}
    for name, trials in in_rounds(contenders, rounds).items():
        cost = max(trial["cost"] for trial in trials)
        rows[name] = row = {
            "contender": f"stirloop, {name}" if name in BUILDS else name,
            "cost": cost,
            "valid": problem.is_valid(cost),
            **spread(trial["move_s"] for trial in trials),
        }
        if "solver_s" in trials[0]:
            row["own_solver_s"] = spread(trial["solver_s"] for trial in trials)["median_s"]
    return rows


def _ranked(rows: Mapping[str, dict[str, Any]]) -> list[str]:
    """The peer's valid variants, fastest first."""
    valid = [name for name, row in rows.items() if row["valid"] and name not in BUILDS]
    if not valid:
        raise NotMeasuredError("no variant of the peer reaches the cost")
    return sorted(valid, key=lambda name: rows[name]["median_s"])


def _figures(
    rows: Mapping[str, dict[str, Any]], best: Mapping[str, Any], targets: Mapping[str, float]
) -> list[Figure]:
    figures = []
    for build in builds():
        row, target = rows[build], targets.get(build)
        what = f"Median move, {build} (cost {row['cost']:.3f} against {best['cost']:.3f})"
        figures.append(faster(what, row["median_s"], best["median_s"], target, row["valid"]))
        figures.append(faster(f"Mean move, {build}", row["mean_s"], best["mean_s"], None))
    return figures
