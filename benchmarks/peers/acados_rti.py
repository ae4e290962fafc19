"""One real-time iteration of acados per move on the 2x2 problem.

The previous inputs are two extra states, so that moves can be weighted while the limits stay
simple bounds. Inputs are scaled by their move weights, and time is counted in samples.
"""

import ctypes
import functools
import hashlib
import importlib.util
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

from benchmarks import two_by_two as problem
from benchmarks.peers.serving import serve

_NAME, _WRAPPER = "reactor", "acados_ocp_solver_pyx"
_BUILDS = Path(sys.prefix, "builds")
_LIBRARIES = ("blasfeo", "hpipm", "qpOASES_e", "acados")
# The extra states must equal the inputs after one step. In acados's own integrator they do if they
# decay at a root of the method's stability polynomial, and only odd orders have a real one.
_DEADBEAT_RATES = {1: 1.0, 3: 1.5960716379833215}


def _describe(stages: int, built_in: bool, options: dict[str, Any]) -> Any:
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    scale = np.array(problem.MOVE_WEIGHTS)
    state, inputs = ca.vertsplit(x[:4]), ca.vertsplit(u / scale)
    ocp = AcadosOcp()
    model, cost, limits, solver = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = _NAME, x, u
    if built_in:
        rates = problem.SAMPLE_H * ca.vertcat(*problem.rates(state, inputs, ca.exp))
        model.f_expl_expr = ca.vertcat(rates, _DEADBEAT_RATES[stages] * (u - x[4:]))
        solver.integrator_type = "ERK"
        solver.sim_method_num_stages, solver.sim_method_num_steps = stages, 1
    else:
        model.disc_dyn_expr = ca.vertcat(*problem.advance(state, inputs, stages, 1, ca.exp), u)
        solver.integrator_type = "DISCRETE"

    weights = np.square([*problem.OUTPUT_WEIGHTS, 1, 1])
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx = np.eye(6)[[1, 2, 4, 5]] * [[1], [1], [-1], [-1]]
    cost.Vu = np.eye(4)[:, 2:]
    cost.W, cost.yref = np.diag(weights), np.zeros(4)
    cost.Vx_e, cost.W_e, cost.yref_e = cost.Vx[:2], np.diag(weights[:2]), np.zeros(2)
    limits.idxbu = np.arange(2)
    limits.lbu, limits.ubu = scale * problem.LOWER, scale * problem.UPPER
    limits.x0 = _start()

    ocp.dims.N, solver.tf = problem.HORIZON, float(problem.HORIZON)
    solver.nlp_solver_type, solver.hessian_approx = "SQP_RTI", "GAUSS_NEWTON"
    solver.ext_fun_compile_flags = "-O3 -march=native -fno-math-errno"
    for key, value in options.items():
        setattr(solver, key, value)
    return ocp


def _start() -> Any:
    return np.array([*problem.START, *np.multiply(problem.MOVE_WEIGHTS, problem.START_INPUTS)])


def _built(variant: dict[str, Any]) -> Path:
    """The folder of this variant's solver, which is kept until it or the problem changes."""
    sources = [Path(file).read_text("utf-8") for file in (__file__, problem.__file__)]
    folder = _BUILDS / hashlib.sha256(json.dumps([variant, sources]).encode()).hexdigest()[:16]
    if not (folder / "complete").exists():
        folder.mkdir(parents=True, exist_ok=True)
        ocp = _describe(**variant)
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


def trial(cython: bool, **variant: Any) -> problem.Trial:
    folder, horizon = _built(variant), problem.HORIZON
    if cython:
        solver = _cython_solver(folder)(_NAME, "SQP_RTI", horizon)
    else:
        solver = AcadosOcpSolver(None, str(folder / "ocp.json"), build=False, generate=False)
    start, (first, second) = _start(), problem.MOVE_WEIGHTS
    for stage in range(horizon):
        solver.set(stage, "u", start[4:])
    statuses, solver_s = [], []

    def step(state: list[float], setpoint: Sequence[float] | None) -> Sequence[float]:
        if setpoint:
            reference = np.array([*setpoint, 0, 0])
            for stage in range(horizon):
                solver.set(stage, "yref", reference)
            solver.set(horizon, "yref", reference[:2])
        start[:4] = state
        solver.set(0, "lbx", start)
        solver.set(0, "ubx", start)
        statuses.append(solver.solve())
        start[4:] = scaled = solver.get(0, "u")
        dilution, heat = scaled.tolist()
        return dilution / first, heat / second

    result = problem.closed_loop(
        step, lambda: solver_s.append(np.sum(solver.get_stats("time_tot")))
    )
    result["solver_s"] = solver_s
    if any(statuses):
        result["cost"] = math.inf
    return result


if __name__ == "__main__":
    os.environ.update(
        ACADOS_SOURCE_DIR=acados.DIR,
        TERA_PATH=acados.TERA_PATH,
        ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR,
    )
    for library in _LIBRARIES:  # in place of LD_LIBRARY_PATH, which is only read at start-up
        ctypes.CDLL(str(Path(acados.LIB_DIR, f"lib{library}.so")), ctypes.RTLD_GLOBAL)
    serve("comma-deps-acados", trial)
