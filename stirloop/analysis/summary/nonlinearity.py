"""Both nonlinearity measures for one loop, and whether linear control would do."""

from dataclasses import dataclass

import numpy as np

from stirloop.analysis.nonlinearity.bounds import BoundsResult, bounds_at, measure_bounds
from stirloop.analysis.nonlinearity.gramians import GramianResult, measure_gramians
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Obstacle
from stirloop.analysis.nonlinearity.operating import OperatingPoint, operating_point
from stirloop.analysis.summary.process import Kind, Process
from stirloop.base.errors import InputError

NEARLY_LINEAR = 0.5
"""Gamma must stay below this over the input's whole range for a linear law to be preferred."""

_SIZES = 0.01, 0.3


@dataclass
class Nonlinearity:
    """Where a measure is None, its `why_no_` text gives the reason."""

    point: OperatingPoint | None = None
    gramians: GramianResult | None = None
    why_no_gramians: str = ""
    imc: ImcLoop | None = None
    bounds: BoundsResult | None = None
    why_no_bounds: str = ""
    linear_will_do: bool | None = None
    """For the loop's setpoints; None where the bounds cannot say."""
    linear_throughout: bool = False


def measure(process: Process, filter_s: float) -> Nonlinearity:
    found = Nonlinearity()
    try:
        found.point = point = _point(process)
    except InputError as error:
        found.why_no_gramians = found.why_no_bounds = error.problems[0].message
        return found
    try:
        found.gramians = measure_gramians(point, _size(process, point), points=5)
    except InputError as error:
        found.why_no_gramians = error.problems[0].message
    if not process.single:
        found.why_no_bounds = "they are for one input and one output"
        return found
    try:
        _add_bounds(found, process, ImcLoop(point, filter_s=filter_s))
    except InputError as error:
        found.why_no_bounds = error.problems[0].message
    return found


def _point(process: Process) -> OperatingPoint:
    if process.kind is Kind.BATCH:
        raise InputError("a batch has no steady state to measure about")
    model, equilibrium = process.model, process.equilibria[0]
    if not equilibrium.linear.is_stable():
        what = "integrates" if process.kind is Kind.INTEGRATING else "is unstable here"
        raise InputError(f"it takes a stable steady state, and the process {what}")
    values = [*equilibrium.steady.state.tolist(), *equilibrium.steady.inputs.tolist()]
    at_rest = dict(zip(model.state_names + model.input_names, values, strict=True))
    if equilibrium.role != "start":
        model = model.with_values(initial=at_rest)
    return operating_point(model, dict.fromkeys(process.inputs), process.outputs)


def _size(process: Process, point: OperatingPoint) -> float:
    """No signal moves by more than half its steady range, since 30% is huge in kelvin."""
    ranges = np.max([np.ptp(curve.states, axis=0) for curve in process.curves], axis=0)
    ranges = np.append(ranges, [np.ptp(curve.inputs) for curve in process.curves])
    scales = np.append(point.state_scales, point.input_scales[: len(process.curves)])
    shares = ranges / np.abs(scales) / 2
    size = np.clip(shares[shares > 1e-6].min(initial=_SIZES[1]), *_SIZES)
    return float(f"{size:.1g}")


def _add_bounds(found: Nonlinearity, process: Process, loop: ImcLoop) -> None:
    slot, limits = process.slots[0], (process.limits[0].low, process.limits[0].high)
    moves = [
        float(p.steady.inputs[slot] - loop.point.steady.inputs[slot]) for p in process.equilibria
    ]
    near, far = sorted((loop.gain * min(moves), loop.gain * max(moves)), key=abs)
    if max(moves) - min(moves) > 1e-4 * process.limits[0].span:
        report = measure_bounds(loop, far, start=near, limits=limits)
    else:
        report = measure_bounds(loop, limits=limits)
    found.imc, found.bounds = loop, report
    if report.setpoints is None:
        found.linear_will_do = False
        return
    edges = report.setpoints.low, report.setpoints.high
    wanted = [setpoint[process.outputs[0]] for setpoint in process.setpoints]
    found.linear_will_do = all(edges[0].setpoint <= y <= edges[1].setpoint for y in wanted)
    gammas = [bounds_at(loop, edge.eps).gamma for edge in edges]
    found.linear_throughout = (
        found.linear_will_do
        and all(edge.obstacle in (Obstacle.INPUT_LIMIT, Obstacle.SEARCH_ENDS) for edge in edges)
        and all(gamma is not None and gamma < NEARLY_LINEAR for gamma in gammas)
    )
