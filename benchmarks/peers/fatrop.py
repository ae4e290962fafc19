"""fatrop, from CasADi's own wheel: multiple shooting or Radau collocation, to convergence.

The previous inputs are extra states. A stage's slacks and collocation points count as its inputs.
"""

import contextlib
import functools
import json
import tempfile
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.peers.serving import serve
from benchmarks.problems import PROBLEMS, Problem, Trial


def _stage(problem: Problem, method: str, stages: int, steps: int) -> Any:
    """(state, inputs, collocation points) -> (next state, defects), all scaled."""
    sizes = np.array([problem.scales.get(name, 1.0) for name in problem.start])
    x, u = ca.SX.sym("x", len(sizes)), ca.SX.sym("u", len(problem.inputs))
    inputs = ca.vertsplit(u / np.array([item.weight for item in problem.inputs.values()]))
    points, defects, end = ca.SX.sym("z", len(sizes), stages * steps * (method == "Radau")), [], x
    if method == "Radau":
        slopes = ca.collocation_coeff(ca.collocation_points(stages, "radau"))[0]
        for step in range(steps):
            inner = points[:, step * stages : (step + 1) * stages]
            for point, slope in zip(
                ca.horzsplit(inner), ca.horzsplit(ca.horzcat(end, inner) @ slopes), strict=True
            ):
                rate = ca.vertcat(*problem.rates(ca.vertsplit(point * sizes), inputs, ca.exp))
                defects.append(slope - problem.sample_time / steps * rate / sizes)
            end = inner[:, -1]
    else:
        state = problem.advance(ca.vertsplit(x * sizes), inputs, stages, steps, ca.exp)
        end = ca.vertcat(*state) / sizes
    results = [ca.vertcat(end, u), ca.vertcat(ca.SX(0, 1), *defects)]
    return ca.Function("stage", [x, u, ca.vec(points)], results, {"cse": True})


@functools.cache
def _solver(name: str, method: str, stages: int, steps: int, options: str, jit: bool) -> Any:
    """The solver, its first guess and its constraints' bounds."""
    problem = PROBLEMS[name]
    stage, count = _stage(problem, method, stages, steps), len(problem.start)
    sizes = np.array([problem.scales.get(name, 1.0) for name in problem.start])
    start, low, high, weights, most = np.array(list(problem.inputs.values())).T
    lowest, highest, penalties = np.reshape(list(problem.limits.values()), (-1, 3)).T
    symbol, rest = ca.SX.sym("x", count), list(problem.start.values()) / sizes
    seen = problem.limited(ca.vertsplit(symbol * sizes), ca.exp)
    controlled = (symbol * sizes)[[list(problem.start).index(n) for n in problem.weights]]
    observe = ca.Function("observe", [symbol], [controlled, ca.vertcat(ca.SX(0, 1), *seen)])
    given, goal = ca.MX.sym("given", count + len(start)), ca.MX.sym("goal", len(problem.weights))
    states = [ca.MX.sym("x", given.numel()) for _ in range(problem.horizon + 1)]
    unknowns, guess, rows, cost = [], [], [], 0

    def unknown(values: Any) -> Any:
        guess.append(values)
        unknowns.append(ca.MX.sym("v", len(values)))
        return unknowns[-1]

    for k, x in enumerate(states):
        unknowns.append(x)
        guess.append(np.append(rest, weights * start))
        if k < problem.horizon:
            u, points = unknown(weights * start), unknown(np.resize(rest, stage.numel_in(2)))
            end, defects = stage(x[:count], u, points)
            rows += [
                (states[k + 1] - end, 0, 0),
                (defects, 0, 0),
                (u, weights * low, weights * high),
            ]
            if np.isfinite(most).all():
                rows.append((u - x[count:], -weights * most, weights * most))
            cost += ca.sumsqr(u - x[count:])
        if not k:
            rows.append((x - given, 0, 0))
            continue
        outputs, limited = observe(x[:count])
        slacks = unknown(np.zeros(len(penalties)))
        rows.append((limited - slacks / np.sqrt(penalties), lowest, highest))
        cost += ca.sumsqr(list(problem.weights.values()) * (outputs - goal)) + ca.sumsqr(slacks)
    below, above = (
        np.concatenate([np.resize(row[side], row[0].numel()) for row in rows]) for side in (1, 2)
    )
    program = {"x": ca.vertcat(*unknowns), "p": ca.vertcat(given, goal), "f": cost}
    program["g"] = ca.vertcat(*(row[0] for row in rows))
    settings = {
        "structure_detection": "auto",
        "equality": (below == above).tolist(),
        "print_time": False,
        "calc_lam_p": False,
        "fatrop": {"print_level": 0, **json.loads(options)},
        "expand": not jit,
        "jit": jit,
        "compiler": "shell",
        "jit_options": {"flags": ["-O2", "-march=native", "-fno-math-errno"]},
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        solver = ca.nlpsol("solver", "fatrop", program, settings | {"jit_cleanup": False})
    return solver, np.concatenate(guess), below, above


def trial(name: str, options: dict[str, float], **variant: Any) -> Trial:
    problem = PROBLEMS[name]
    solver, guess, below, above = _solver(name, options=json.dumps(options), **variant)
    start, _, _, weights, _ = np.array(list(problem.inputs.values())).T
    sizes = np.array([problem.scales.get(name, 1.0) for name in problem.start])
    count, first = len(sizes), len(sizes) + len(start)
    given = np.concatenate([sizes, weights * start, problem.setpoints[0]])
    guess, solution, free = guess.copy(), guess.copy(), np.full(len(guess), np.inf)
    arrays = {"x0": guess, "p": given, "lbx": -free, "ubx": free, "lbg": below, "ubg": above}
    buffer, solve = solver.buffer()
    for key, array in arrays.items():
        buffer.set_arg(solver.index_in(key), array.data)
    buffer.set_res(0, solution.data)

    def step(state: list[float], setpoint: Sequence[float] | None) -> Sequence[float]:
        if setpoint:
            given[first:] = setpoint
        given[:count] = state / sizes
        solve()
        guess[:] = solution
        given[count:first] = scaled = solution[first : first + len(start)]
        inputs: list[float] = (scaled / weights).tolist()
        return inputs

    return problem.closed_loop(step)


if __name__ == "__main__":
    serve("casadi", trial)
