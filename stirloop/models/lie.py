"""Time derivatives of an output along the model, and its relative order."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from stirloop.models.model import Model
from stirloop.models.steady import SteadyState

_HIGHEST_ORDER = 8
# Beside a later derivative. As if there were a zero a million times as fast as its poles.
_NEGLIGIBLE = 1e-6


def lie_derivatives(
    model: Model, output: Any, manipulated: Any, resting: Sequence[SteadyState] = ()
) -> list[Any] | None:
    """[h, Lf h, ..., Lf^r h], ending with the first that a `manipulated` input acts on.

    r is the relative order. The last entry contains the input, so for a model that is affine
    in it, it is Lf^r h + Lg Lf^(r-1) h u. None means that the inputs never reach the output.

    An effect that vanishes at all the `resting` points cannot be inverted, as that of a column's
    boil-up on its condenser. The chain then goes on, with the input held, to one that does not
    (Hauser, Sastry and Kokotovic 1992).
    """
    chain, highest = [output], min(len(model.states), _HIGHEST_ORDER)
    while not _responds(model, chain[-1], manipulated):
        if len(chain) > highest:
            return None
        chain.append(ca.jtimes(chain[-1], model.x, model.rhs))
    if len(chain) > 1 and resting:
        order = _order_at_rest(model, output, manipulated, resting, highest)
        while len(chain) <= order:
            chain.append(ca.jtimes(chain[-1], model.x, model.rhs))
    return chain


def _order_at_rest(
    model: Model, output: Any, inputs: Any, points: Sequence[SteadyState], highest: int
) -> int:
    """The lowest of the linearisations' relative orders; 0 if none of them has one."""
    pairs = (model.rhs, model.x), (model.rhs, inputs), (output, model.x), (model.u, inputs)
    function = model.function("slopes", [ca.jacobian(*pair) for pair in pairs])
    scales, orders = np.array([item.scale for item in model.inputs]), []
    for point in points:
        a, b, c, chosen = (
            m.full() for m in function(point.state, point.inputs, model.parameter_values)
        )
        if not all(np.isfinite(matrix).all() for matrix in (a, b, c)):
            return 0
        # The Markov parameters, in units of the fastest pole, or of time if all poles are slow.
        a, effects = a / max(np.abs(np.linalg.eigvals(a)).max(), 1.0), []
        for _ in range(highest):
            effects.append(np.abs(c @ b * (scales @ chosen)).max())
            c = c @ a
        if max(effects) > 0:
            orders.append(1 + int(np.argmax(np.array(effects) > _NEGLIGIBLE * max(effects))))
    return min(orders, default=0)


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
