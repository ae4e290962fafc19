"""do-mpc on the 2x2 problem: collocation, and IPOPT to convergence.

Inputs are scaled by their move weights; otherwise IPOPT's tolerance is too coarse for the heat.
"""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import do_mpc  # type: ignore[import-not-found]
import numpy as np

from benchmarks import two_by_two as problem
from benchmarks.peers.serving import serve

_INPUTS = ("D", "QK")
_SCALE = np.array(problem.MOVE_WEIGHTS)


def _controller(degree: int, ipopt: dict[str, Any]) -> tuple[Any, Any]:
    """The controller, and the table from which it takes its setpoints."""
    model = do_mpc.model.Model("continuous", "SX")
    states = [model.set_variable("_x", name) for name in problem.STATES]
    inputs = [model.set_variable("_u", name) / _SCALE[i].item() for i, name in enumerate(_INPUTS)]
    model.set_variable("_tvp", "setpoint", (2, 1))
    for name, rate in zip(problem.STATES, problem.rates(states, inputs, ca.exp), strict=True):
        model.set_rhs(name, rate)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    settings = mpc.settings
    settings.n_horizon, settings.t_step = problem.HORIZON, problem.SAMPLE_H
    settings.collocation_deg = degree
    settings.store_lagr_multiplier, settings.store_solver_stats = False, []
    settings.supress_ipopt_output()
    settings.nlpsol_opts.update({f"ipopt.{key}": value for key, value in ipopt.items()})
    errors = ca.vertcat(*(model.x[name] for name in problem.CONTROLLED)) - model.tvp["setpoint"]
    cost = ca.sumsqr(ca.DM(problem.OUTPUT_WEIGHTS) * errors)
    mpc.set_objective(lterm=cost, mterm=cost)
    mpc.set_rterm(**dict.fromkeys(_INPUTS, 1.0))
    for name, low, high in zip(
        _INPUTS, _SCALE * problem.LOWER, _SCALE * problem.UPPER, strict=True
    ):
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = low, high
    setpoints = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: setpoints)
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(problem.START), _SCALE * problem.START_INPUTS
    mpc.set_initial_guess()
    return mpc, setpoints


def trial(degree: int, ipopt: dict[str, Any]) -> problem.Trial:
    mpc, setpoints = _controller(degree, ipopt)
    successes = []

    def step(state: list[float], setpoint: Sequence[float] | None) -> Sequence[float]:
        if setpoint:
            setpoints["_tvp", :, "setpoint"] = ca.DM(setpoint)
        inputs: list[float] = (mpc.make_step(np.array(state)).ravel() / _SCALE).tolist()
        return inputs

    result = problem.closed_loop(step, lambda: successes.append(mpc.solver_stats["success"]))
    if not all(successes):
        result["cost"] = math.inf
    return result


if __name__ == "__main__":
    serve("do-mpc", trial)
