"""The setpoints that a linear controller can be expected to hold."""

import math
from dataclasses import dataclass

from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Obstacle, Shifted

_STEPS = 24
_HALVINGS = 14
_FARTHEST = 10  # times the input's scale, for an input without a limit


@dataclass(frozen=True)
class Edge:
    """The last steady state on one side at which gamma < 1, and what lies beyond it."""

    setpoint: float
    input: float
    eps: float
    obstacle: Obstacle


@dataclass(frozen=True)
class SetpointRange:
    low: Edge
    high: Edge


def input_room(loop: ImcLoop, limits: tuple[float, float] | None) -> tuple[float, float]:
    """How far the input may move down (negative) and up. `limits` default to the model's."""
    index = loop.point.input_indices[0]
    variable, value = loop.point.model.inputs[index], float(loop.point.steady.inputs[index])
    low, high = limits or (variable.min, variable.max)
    return min(0.0, low - value), max(0.0, high - value)


def setpoint_range(
    loop: ImcLoop, limits: tuple[float, float] | None = None
) -> SetpointRange | None:
    """None if the loop fails even at its operating point, as a delay can make it."""
    if _obstacle(loop, loop.shifted(0.0)):
        return None
    edges = (_edge(loop, room) for room in input_room(loop, limits))
    return SetpointRange(*sorted(edges, key=lambda edge: edge.eps))


def _obstacle(loop: ImcLoop, shifted: Shifted) -> Obstacle | None:
    if shifted.plant is None:
        return shifted.obstacle
    return None if loop.gamma(shifted.plant) < 1 else Obstacle.GAMMA


def _edge(loop: ImcLoop, room: float) -> Edge:
    point, beyond = loop.point, Obstacle.INPUT_LIMIT
    if math.isinf(room):
        room, beyond = math.copysign(_FARTHEST * point.input_scales[0], room), Obstacle.SEARCH_ENDS
    good, bad = loop.shifted(0.0), None
    for step in range(1, _STEPS + _HALVINGS + 1):
        if bad is not None:
            eps = (good.eps + bad) / 2
        elif step <= _STEPS:
            eps = loop.gain * room * (step / _STEPS) ** 2  # finest near the operating point
        else:
            break
        shifted = loop.shifted(eps)
        if obstacle := _obstacle(loop, shifted):
            bad, beyond = eps, obstacle
        else:
            good = shifted
    setpoint = point.steady.outputs[point.outputs[0]] + (good.output_change or 0.0)
    value = float(point.steady.inputs[point.input_indices[0]]) + good.input_change
    return Edge(setpoint, value, good.eps, beyond)
