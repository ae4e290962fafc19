"""Time derivatives of an output along the model, and its relative order."""

from typing import Any

import casadi as ca
import numpy as np

from stirloop.models.model import Model

_HIGHEST_ORDER = 8


def lie_derivatives(model: Model, output: Any, manipulated: Any) -> list[Any] | None:
    """[h, Lf h, ..., Lf^r h], ending with the first that depends on a `manipulated` input.

    r is the relative order. The last entry contains the input, so for a model that is affine
    in it, it is Lf^r h + Lg Lf^(r-1) h u. None means that the inputs never reach the output.
    """
    chain = [output]
    while not _responds(model, chain[-1], manipulated):
        if len(chain) > min(len(model.states), _HIGHEST_ORDER):
            return None
        chain.append(ca.jtimes(chain[-1], model.x, model.rhs))
    return chain


def _responds(model: Model, expression: Any, inputs: Any) -> bool:
    """Whether the inputs matter. Terms may cancel or have a zero factor, so this is measured."""
    if not ca.depends_on(expression, inputs):
        return False
    slope = ca.jacobian(expression, inputs)
    function = model.function("slope", [slope * inputs.T, expression])
    random = np.random.default_rng(0)
    input_scales = np.array([item.scale for item in model.inputs])
    low, high = np.array([(item.min, item.max) for item in model.inputs]).T
    widths = np.where(np.isfinite(high - low), high - low, 0.0)
    for trial in range(16):
        x = model.initial_state + 0.1 * model.state_scales * random.random(len(model.states))
        u = model.initial_inputs + 0.1 * input_scales * random.random(len(model.inputs))
        if trial % 2:  # a valve may do nothing near its initial value
            u = np.where(widths > 0, np.nan_to_num(low) + widths * random.random(len(u)), u)
        effect, value = (item.full() for item in function(x, u, model.parameter_values))
        if not np.abs(effect).max() <= 1e-13 * np.abs(value).max():
            return True
    return False


def is_affine(expression: Any, inputs: Any) -> bool:
    return not ca.depends_on(ca.jacobian(expression, inputs), inputs)
