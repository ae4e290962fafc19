"""The best plan that IPOPT finds, by collocation. Nothing here imports stirloop."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from benchmarks.runaway.reactors import Reactor

_DEGREE = 3
_OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 150, "tol": 1e-8, "bound_relax_factor": 0}
# In K. Collocation and the plant's integration may differ by this much.
_WITHIN_LIMIT, _LOST = 0.02, 2.0
# Of an input's range. An unstable plant amplifies any difference between two integrators.
_NUDGE = 2e-4


class Tuning(NamedTuple):
    blocks: Sequence[int]
    output_weights: Sequence[tuple[str, float]]
    move_weights: Sequence[float]


class Optimum:
    """A plan has a row of inputs for each sample."""

    def __init__(self, reactor: Reactor, tuning: Tuning) -> None:
        self._reactor, self._tuning = reactor, tuning
        states, inputs = len(reactor.states), len(reactor.inputs)
        start, before = ca.SX.sym("start", states), ca.SX.sym("before", inputs)
        levels = ca.SX.sym("levels", inputs, len(tuning.blocks))
        nodes = ca.SX.sym("nodes", states, _DEGREE * sum(tuning.blocks))
        slopes = ca.collocation_coeff(ca.collocation_points(_DEGREE, "radau"))[0]
        moves = levels - ca.horzcat(before, levels)[:, :-1]
        cost, defects, x = ca.sumsqr(ca.diag(ca.DM(tuning.move_weights)) @ moves), [], start
        held = np.repeat(range(len(tuning.blocks)), tuning.blocks)
        for block, inner in zip(held, ca.horzsplit(nodes, _DEGREE), strict=True):
            u = ca.vertsplit(levels[:, block])
            rates = [ca.vertcat(*reactor.derivatives(z, u, ca.exp)) for z in ca.horzsplit(inner)]
            defects.append(ca.horzcat(x, inner) @ slopes - reactor.sample_time * ca.horzcat(*rates))
            x = inner[:, -1]
            cost += self._errors(x)
        problem = {"x": ca.veccat(levels, nodes), "p": ca.vertcat(start, before), "f": cost}
        problem["g"] = ca.veccat(moves, *defects)
        options = {"ipopt": _OPTIONS, "print_time": False, "show_eval_warnings": False}
        self._solver = ca.nlpsol("optimum", "ipopt", problem, options)
        low, high = np.tile(np.array(list(reactor.ranges.values())).T, len(tuning.blocks))
        hottest = np.full((nodes.size2(), states), np.inf)
        hottest[_DEGREE - 1 :: _DEGREE, 2] = reactor.limit
        steps = [reactor.rates.get(name, np.inf) * reactor.sample_time for name in reactor.inputs]
        reach = np.r_[np.tile(steps, len(tuning.blocks)), np.zeros(nodes.numel())]
        lowest = np.tile([-np.inf, -np.inf, 150, -np.inf][:states], nodes.size2())
        self._bounds = {"lbx": np.r_[low, lowest], "ubx": np.r_[high, hottest.ravel()]}
        self._bounds |= {"lbg": -reach, "ubg": reach}

    def cost(self, plan: Any, state: Sequence[float], before: Sequence[float]) -> float:
        """On the plant; or, where that magnifies every error, after a nudge of the inputs."""
        plant, path = self._reactor, self._path(plan, state)
        is_magnified = plant.growth * plant.sample_time * len(plan) > math.log(100)
        if is_magnified or path[:, 2].max() > plant.limit + _WITHIN_LIMIT:
            return self._solve(plan, state, before, _NUDGE)
        moves = np.diff(plan, axis=0, prepend=[before]) * self._tuning.move_weights
        return float(np.sum(moves**2) + sum(map(self._errors, path)))

    def least_cost(
        self, ours: Any, state: Sequence[float], before: Sequence[float], same_move: bool = False
    ) -> float:
        """From each corner of the inputs' range, from holding them, and from our own plan."""
        constants = [*itertools.product(*self._reactor.ranges.values()), before]
        guesses = [ours, *(np.tile(constant, (len(ours), 1)) for constant in constants)]
        reach = np.full((len(self._tuning.blocks), len(before)), np.inf)
        if same_move:
            guesses, reach[0] = [np.vstack([ours[:1], guess[1:]]) for guess in guesses], _NUDGE
        return min(self._solve(guess, state, before, reach.ravel()) for guess in guesses)

    def _solve(
        self, guess: Any, state: Sequence[float], before: Sequence[float], reach: Any
    ) -> float:
        """The least cost within `reach` of the guess, as a share of the range; infinite if none."""
        path, blocks = self._path(guess, state), self._tuning.blocks
        if len(lost := np.flatnonzero(path[:, 2] > self._reactor.limit + _LOST)):
            path[lost[0] :] = path[lost[0] - 1] if lost[0] else state
        levels = guess[np.cumsum(blocks) - 1].ravel()
        low, high, count = self._bounds["lbx"].copy(), self._bounds["ubx"].copy(), len(levels)
        width = reach * (high[:count] - low[:count])
        low[:count] = np.maximum(low[:count], levels - width)
        high[:count] = np.minimum(high[:count], levels + width)
        start = np.r_[levels, np.repeat(path, _DEGREE, axis=0).ravel()]
        bounds = self._bounds | {"lbx": low, "ubx": high}
        answer = self._solver(x0=start, p=np.r_[state, before], **bounds)
        return float(answer["f"]) if self._solver.stats()["success"] else np.inf

    def _path(self, plan: Any, state: Sequence[float]) -> Any:
        path = []
        for inputs in plan.tolist():
            if state[2] <= self._reactor.limit + _LOST or not path:
                state = self._reactor.advance(state, inputs)[-1]
            path.append(state)
        return np.array(path)

    def _errors(self, x: Any) -> Any:
        places = list(self._reactor.states)
        return sum(
            (dict(self._tuning.output_weights)[name] * (x[places.index(name)] - goal)) ** 2
            for name, goal in self._reactor.setpoint.items()
        )
