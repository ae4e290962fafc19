"""Both reports as sentences and rows, which the terminal and the page share."""

import math
from dataclasses import dataclass

from stirloop.analysis.nonlinearity.bounds import Bounds, BoundsReport, RangeBounds
from stirloop.analysis.nonlinearity.gramians import MILD_BELOW, GramianReport
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Obstacle
from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.setpoints import Edge
from stirloop.base.durations import format_duration


@dataclass(frozen=True)
class Wording:
    """What was studied, a table of the curve, and what was found."""

    setting: tuple[str, ...]
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    findings: tuple[str, ...]


def describe_gramians(point: OperatingPoint, report: GramianReport) -> Wording:
    runs = (
        f"A pulse has the area size x steady input x {format_duration(report.pulse_s)} and lasts "
        f"{format_duration(report.pulse_width_s)}; a run lasts {format_duration(report.horizon_s)}."
    )
    findings = [
        f"At size {report.size:g}: phi_c {_number(report.phi_c)}, phi_o {_number(report.phi_o)}. "
        f"Below {MILD_BELOW:g} is mild; near 1 is severe.",
        f"Class up to that size: {report.kind} ({report.kind.meaning}).",
    ]
    modes, states = len(report.hankel_values), len(point.model.states)
    if modes < states:
        findings.append(f"Of {states} modes, the measures cover the {modes} from input to output.")
    return Wording(
        (_place(point), runs),
        ("size", "phi_c (input)", "phi_o (output)"),
        tuple(tuple(map(_number, (item.size, item.phi_c, item.phi_o))) for item in report.curve),
        tuple(findings),
    )


def describe_bounds(loop: ImcLoop, report: BoundsReport) -> Wording:
    point, over = loop.point, report.over
    design = (
        f"Linear IMC with a filter of {format_duration(loop.filter_s)} and order "
        f"{loop.filter_order}; norm {loop.norm}"
        + (f"; weight {format_duration(loop.weight_s)}" if loop.weight_s else "")
        + (f"; unmodelled delay {format_duration(loop.delay_s)}" if loop.delay_s else "")
    )
    findings = [f"At eps = {report.at.eps:.4g}: {_figures(report.at, report.smallest_filter_s)}"]
    if len(report.curve) > 1:
        figures = _figures(over, over.smallest_filter_s)
        findings.append(f"From {over.start:.4g} to {over.end:.4g}: {figures}")
    if report.setpoints is None:
        findings.append("This controller is not expected to hold even the operating point.")
    else:
        low, high = _edge(point, report.setpoints.low), _edge(point, report.setpoints.high)
        findings.append(f"It can be expected to hold {point.outputs[0]} from {low} to {high}.")
    changes = tuple(f"change in {name}" for name in point.inputs + point.outputs)
    return Wording(
        (_place(point), f"{design}."),
        ("eps", *changes, "gamma", "eta_min", "nu_max", "open loop"),
        tuple(map(_bounds_row, report.curve)),
        tuple(findings),
    )


def _bounds_row(item: Bounds) -> tuple[str, ...]:
    place = item.eps, item.input_change, item.output_change
    return tuple(map(_number, (*place, item.gamma, item.eta_min, item.nu_max, item.open_loop)))


def _number(value: float | None) -> str:
    """A value that is only rounding shows as zero."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value if abs(value) > 1e-13 else 0:.4g}"


def _quantity(point: OperatingPoint, name: str, value: float) -> str:
    return f"{value:.6g} {point.model.unit_of(name)}".strip()


def _place(point: OperatingPoint) -> str:
    values = dict(zip(point.model.input_names, point.steady.inputs, strict=True))
    values |= point.steady.outputs
    inputs, outputs = (
        ", ".join(f"{name} = {_quantity(point, name, values[name])}" for name in names)
        for names in (point.inputs, point.outputs)
    )
    return f"{point.model.source.name}: input {inputs}; output {outputs}."


def _figures(found: Bounds | RangeBounds, smallest_filter_s: float | None) -> str:
    if found.gamma is None:
        return "undefined, for want of a stable steady state."
    if found.nu_max is None:
        bounds = "so stability is in doubt and there are no bounds"
    else:
        bounds = f"closed-loop nonlinearity {_number(found.eta_min)} to {_number(found.nu_max)}"
    if smallest_filter_s is None:
        advice = "no filter is safe"
    elif smallest_filter_s:
        advice = f"the smallest safe filter is {format_duration(smallest_filter_s)}"
    else:
        advice = "any filter is safe"
    return f"gamma {_number(found.gamma)}, {bounds}; {advice}."


def _edge(point: OperatingPoint, edge: Edge) -> str:
    name = point.inputs[0]
    why = "its limit" if edge.obstacle is Obstacle.INPUT_LIMIT else f"where {edge.obstacle}"
    setpoint = _quantity(point, point.outputs[0], edge.setpoint)
    return f"{setpoint} ({name} = {edge.input:.5g}, {why})"
