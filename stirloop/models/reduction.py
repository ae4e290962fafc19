"""States that would keep a continuous process from having a steady state, yet hardly matter."""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from stirloop.models.model import Model

# A state this much slower than every other, such as a catalyst's activity, is a parameter.
_SLOWER = 1e-3

_Mask = NDArray[np.bool_]


def negligible_states(model: Model, inputs: Sequence[str], outputs: Sequence[str]) -> list[int]:
    """The states that never reach the outputs, such as a totaliser, and any that only creeps."""
    rates, sensed = (
        ca.jacobian(model.rhs, model.x),
        ca.jacobian(model.output_vector(outputs), model.x),
    )
    driven = ca.jacobian(model.rhs, model.input_vector(inputs))
    feeds, seen, pushed = (ca.DM(m.sparsity(), 1).full() != 0 for m in (rates, sensed, driven))
    relevant = _spread(seen.any(axis=0), feeds.T)
    start = model.initial_state, model.initial_inputs, model.parameter_values
    values, slopes = (item.full() for item in model.function("rates", [model.rhs, rates])(*start))
    scales = model.state_scales
    speeds = (np.abs(values[:, 0]) + np.abs(slopes) @ scales) / scales
    if relevant.sum() > 1:
        slowest, second = np.flatnonzero(relevant)[np.argsort(speeds[relevant])[:2]]
        others = relevant & (np.arange(len(scales)) != slowest)
        creeps = speeds[slowest] < _SLOWER * speeds[second]
        if creeps and not (seen[:, slowest].any() or pushed[slowest].any()):
            reached = _spread(pushed.any(axis=1) & others, feeds & others[:, None])
            relevant = others if (seen & reached).any(axis=1).all() else relevant
    return [int(index) for index in np.flatnonzero(~relevant)]


def pinned(model: Model, states: Sequence[int]) -> Model:
    """The model with those states drawn back to their initial values."""
    rates = ca.vertsplit(model.rhs)
    start = model.initial_state, model.initial_inputs, model.parameter_values
    slopes = model.function("slopes", [ca.jacobian(model.rhs, model.x)])(*start).full()
    pull = float(np.abs(np.nan_to_num(slopes.diagonal(), posinf=0, neginf=0)).max()) or 1.0
    for index in states:
        rates[index] = pull * (model.states[index].value - model.x[index])
    return replace(model, rhs=ca.vertcat(*rates))


def _spread(marked: _Mask, links: _Mask) -> _Mask:
    """All that can be reached from `marked`, where links[i, j] leads from j to i."""
    while (more := marked | (links @ marked)).sum() > marked.sum():
        marked = more
    return marked
