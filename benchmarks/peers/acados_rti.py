"""acados's real-time iterations: a fixed number of SQP steps for each move.

The previous inputs are extra states, so that moves can be weighted while the limits stay
simple bounds. Inputs are scaled by their move weights, and time is counted in samples.
"""

import ctypes
import functools
import hashlib
import importlib.util
import inspect
import json
import math
import os
import subprocess
import sys
import sysconfig
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import acados  # type: ignore[import-not-found]
import casadi as ca
import numpy as np
from acados.acados_template import AcadosOcp, AcadosOcpSolver  # type: ignore[import-not-found]

from benchmarks.peers.serving import serve
from benchmarks.problems import PROBLEMS, Problem, Trial

_NAME, _WRAPPER = "reactor", "acados_ocp_solver_pyx"
_BUILDS = Path(sys.prefix, "builds")
_LIBRARIES = ("blasfeo", "hpipm", "qpOASES_e", "acados")
# The extra states must equal the inputs after one step. In acados's own integrators they do if they
# decay at a root of the method's stability function, and only these methods have a real one.
_DEADBEAT_RATES = {
    ("ERK", 1): 1.0,
    ("ERK", 3): 1.5960716379833215,
    ("Gauss", 1): 2,
    ("Radau", 2): 3,
}
_STEPS_BEFORE_THE_START = 30


def _scales(problem: Problem) -> tuple[Any, Any]:
    """What states are divided by, and inputs multiplied by."""
    of_states = [problem.scales.get(name, 1.0) for name in problem.start]
    return np.array(of_states), np.array([item.weight for item in problem.inputs.values()])


def _start(problem: Problem) -> Any:
    sizes, weights = _scales(problem)
    inputs = [item.start for item in problem.inputs.values()]
    return np.concatenate([list(problem.start.values()) / sizes, weights * inputs])


def _describe(problem: Problem, method: str, stages: int, steps: int, options: Any) -> Any:
    sizes, weights = _scales(problem)
    count, moves = len(sizes), len(weights)
    x, u = ca.SX.sym("x", count + moves), ca.SX.sym("u", moves)
    state, inputs = ca.vertsplit(x[:count] * sizes), ca.vertsplit(u / weights)
    ocp = AcadosOcp()
    model, cost, limits, solver = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = _NAME, x, u
    if method == "inlined":
        end = ca.vertcat(*problem.advance(state, inputs, stages, steps, ca.exp))
        model.disc_dyn_expr, solver.integrator_type = ca.vertcat(end / sizes, u), "DISCRETE"
    else:
        rates = problem.sample_time * ca.vertcat(*problem.rates(state, inputs, ca.exp)) / sizes
        decay = steps * _DEADBEAT_RATES[method, stages] * (u - x[count:])
        model.f_expl_expr, model.xdot = ca.vertcat(rates, decay), ca.SX.sym("rate", x.numel())
        model.f_impl_expr = model.xdot - model.f_expl_expr
        solver.integrator_type = "ERK" if method == "ERK" else "IRK"
        solver.collocation_type = "GAUSS_RADAU_IIA" if method == "Radau" else "GAUSS_LEGENDRE"
        solver.sim_method_num_stages, solver.sim_method_num_steps = stages, steps

    controlled = [list(problem.start).index(name) for name in problem.weights]
    errors = np.eye(x.numel())[controlled] * sizes[controlled, None]
    differences = -np.eye(x.numel())[count:]
    squares = np.square([*problem.weights.values(), *[1.0] * moves])
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu = np.vstack([errors, differences]), np.eye(len(squares))[:, -moves:]
    cost.W, cost.yref = np.diag(squares), np.zeros(len(squares))
    cost.Vx_e, cost.W_e, cost.yref_e = errors, np.diag(squares[:-moves]), np.zeros(len(errors))

    _, low, high, _, most = np.array(list(problem.inputs.values())).T * weights
    limits.idxbu, limits.lbu, limits.ubu, limits.x0 = np.arange(moves), low, high, _start(problem)
    if np.isfinite(most).all():
        limits.C, limits.D, limits.lg, limits.ug = differences, np.eye(moves), -most, most
    _limit_outputs(ocp, problem, state, sizes)

    ocp.dims.N, solver.tf = problem.horizon, float(problem.horizon)
    solver.nlp_solver_type, solver.hessian_approx = "SQP_RTI", "GAUSS_NEWTON"
    solver.ext_fun_compile_flags = "-O3 -march=native -fno-math-errno"
    for key, value in options.items():
        setattr(solver, key, value)
    return ocp


def _limit_outputs(ocp: Any, problem: Problem, state: list[Any], sizes: Any) -> None:
    """Softly: a state by a simple bound, which is cheaper, and the rest by an expression."""
    names = list(problem.start)
    outputs = dict(zip(problem.limits, problem.limited(state, ca.exp), strict=True))
    bounded = [name for name in outputs if name in names]
    others = [name for name in outputs if name not in names]
    for end in ("", "_e"):
        penalties: list[float] = []
        for kind, group in (("bx", bounded), ("h", others)):
            if not group:
                continue
            scales = np.array([sizes[names.index(n)] if n in names else 1.0 for n in group])
            low, high, penalty = np.array([problem.limits[name] for name in group]).T
            setattr(ocp.constraints, f"l{kind}{end}", np.fmax(low / scales, -high / scales))
            setattr(ocp.constraints, f"u{kind}{end}", high / scales)
            setattr(ocp.constraints, f"idxs{kind}{end}", np.arange(len(group)))
            penalties += list(penalty * scales**2)
        if bounded:
            setattr(ocp.constraints, f"idxbx{end}", np.array(list(map(names.index, bounded))))
        if others:
            setattr(ocp.model, f"con_h_expr{end}", ca.vertcat(*map(outputs.get, others)))
        for side in "lu" if penalties else "":
            setattr(ocp.cost, f"Z{side}{end}", np.array(penalties))
            setattr(ocp.cost, f"z{side}{end}", np.zeros(len(penalties)))


def _built(problem: Problem, variant: dict[str, Any]) -> Path:
    """The folder of this variant's solver, which is kept until it or the problem changes."""
    sources = [inspect.getsource(_describe), inspect.getsource(_limit_outputs), repr(problem)]
    folder = _BUILDS / hashlib.sha256(json.dumps([variant, sources]).encode()).hexdigest()[:16]
    if not (folder / "complete").exists():
        folder.mkdir(parents=True, exist_ok=True)
        ocp = _describe(problem, **variant)
        ocp.code_export_directory = str(folder)
        AcadosOcpSolver.generate(ocp, str(folder / "ocp.json"))
        subprocess.run(["make", "ocp_shared_lib"], cwd=folder, check=True)
        (folder / "complete").touch()
    return folder


@functools.cache
def _cython_solver(folder: Path) -> Any:
    """The package's Makefile looks for the wrapper in a source tree, so it is built here."""
    source, shared = _BUILDS / f"{_WRAPPER}.c", _BUILDS / f"{_WRAPPER}.o"
    module = folder / f"{_WRAPPER}.so"
    if not shared.exists():  # it is the same for every variant
        wrapper = Path(acados.TEMPLATE_DIR, f"{_WRAPPER}.pyx")
        cython = [sys.executable, "-m", "cython", "--module-name", _WRAPPER, "-I", str(folder)]
        subprocess.run([*cython, "-I", acados.TEMPLATE_DIR, "-o", source, wrapper], check=True)
        headers = [
            Path(acados.INCLUDE_DIR, part) for part in ("", "blasfeo/include", "hpipm/include")
        ]
        headers += [folder, Path(np.get_include()), Path(sysconfig.get_path("include"))]
        includes = [f"-I{path}" for path in headers]
        subprocess.run(["cc", "-c", "-O2", "-fPIC", *includes, "-o", shared, source], check=True)
    if not module.exists():
        solver = folder / f"libacados_ocp_solver_{_NAME}.so"
        subprocess.run(["cc", "-shared", "-o", module, shared, solver], check=True)
    spec = importlib.util.spec_from_file_location(f"v{folder.name}.{_WRAPPER}", module)
    if spec is None or spec.loader is None:
        raise ImportError(f"{module} cannot be loaded")
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded.AcadosOcpSolverCython


def trial(name: str, iterations: int, **variant: Any) -> Trial:
    problem = PROBLEMS[name]
    horizon, start, (sizes, weights) = problem.horizon, _start(problem), _scales(problem)
    solver = _cython_solver(_built(problem, variant))(_NAME, "SQP_RTI", horizon)
    count, failures = len(sizes), []
    for stage in range(horizon):
        solver.set(stage, "u", start[count:])

    def aim(setpoint: Sequence[float]) -> None:
        reference = np.array([*setpoint, *np.zeros(len(weights))])
        for stage in range(horizon):
            solver.set(stage, "yref", reference)
        solver.set(horizon, "yref", reference[: len(setpoint)])

    def step(state: list[float], setpoint: Sequence[float] | None) -> Sequence[float]:
        if setpoint:
            aim(setpoint)
        start[:count] = state / sizes if problem.scales else state
        solver.set(0, "lbx", start)
        solver.set(0, "ubx", start)
        for _ in range(iterations):
            if solver.solve():
                failures.append(True)
        start[count:] = scaled = solver.get(0, "u")
        inputs: list[float] = (scaled / weights).tolist()
        return inputs

    if problem.limits:  # untimed, as is usual, so that the first plan keeps them
        aim(problem.setpoints[0])
        for _ in range(_STEPS_BEFORE_THE_START):
            solver.solve()
    result = problem.closed_loop(step)
    return result | {"cost": math.inf} if failures else result


if __name__ == "__main__":
    os.environ.update(
        ACADOS_SOURCE_DIR=acados.DIR,
        TERA_PATH=acados.TERA_PATH,
        ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR,
    )
    for library in _LIBRARIES:  # in place of LD_LIBRARY_PATH, which is only read at start-up
        ctypes.CDLL(str(Path(acados.LIB_DIR, f"lib{library}.so")), ctypes.RTLD_GLOBAL)
    serve("comma-deps-acados", trial)
