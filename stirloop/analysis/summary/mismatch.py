"""A small error in the model, large enough to show an offset if the law leaves one."""

import math
from collections.abc import Iterable

import casadi as ca
import numpy as np

from stirloop.analysis.summary.process import Process

_LARGEST = 0.05
_STATE_SHIFT = 0.02
_INPUT_SHIFT = 0.02  # of its span
_ROOM_USED = 0.25


def choose_mismatch(process: Process, allowed: Iterable[str]) -> tuple[str, float] | None:
    """A parameter and a share of it. None if no parameter matters.

    Parameters differ in leverage by decades (think of an activation energy), so each is scaled to
    what shifts the steady state a little, and the one that then asks most of the input is taken.
    """
    model, linear, point, spans = process.model, process.linear, process.final_point, process.spans
    equations = ca.vertcat(model.rhs, model.output_vector(process.outputs))
    slopes = model.function("leverage", [ca.jacobian(equations, model.p)])
    pushes = slopes(point.state, point.inputs, model.parameter_values).full()
    pushes = np.nan_to_num(pushes * model.parameter_values, posinf=0, neginf=0)
    sizes = np.concatenate([np.maximum(np.abs(point.state), model.state_scales), spans])
    system = np.block([[linear.a, linear.b], [linear.c, linear.d]]) * sizes
    rows = np.abs(system).max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    count = len(point.state)
    if process.equilibria:
        shifts = np.abs(np.linalg.lstsq(system / rows, pushes / rows)[0])
    else:  # a batch: the inputs that would cancel the first effect
        by_input = np.abs(
            np.linalg.lstsq(linear.b * spans / rows[:count], (pushes / rows)[:count])[0]
        )
        shifts = np.vstack([np.abs(pushes / rows)[:count], by_input])
    values = zip(process.limits, point.inputs[process.slots], strict=True)
    room = np.array([min(value - item.low, item.high - value) for item, value in values]) / spans
    budget = np.append(
        np.full(count, _STATE_SHIFT), np.clip(_ROOM_USED * room, _INPUT_SHIFT / 100, _INPUT_SHIFT)
    )
    options = []
    for index, name in enumerate(model.parameter_names):
        if name in allowed and shifts[:, index].max() > 1e-9:
            share = min(_LARGEST, 1 / (shifts[:, index] / budget).max())
            demand = float(f"{share * (shifts[:, index] / budget)[count:].max():.2g}")
            options.append((demand if demand > 1e-6 else 0.0, share, name))
    if not options:
        return None
    _, share, name = max(options, key=lambda option: option[:2])
    decade = 10.0 ** math.floor(math.log10(share))
    return name, math.floor(share / decade + 1e-9) * decade
