"""The reports of both nonlinearity measures."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from stirloop.analysis.nonlinearity.bode import bode_picture
from stirloop.analysis.nonlinearity.bounds import Bounds, BoundsResult, RangeBounds
from stirloop.analysis.nonlinearity.gramians import MILD_BELOW, GramianResult
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Obstacle
from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.setpoints import Edge
from stirloop.base.durations import format_duration
from stirloop.base.plain import plain
from stirloop.reports.plots import ALARM, GUIDE, stacked_figure
from stirloop.reports.sections import Details, Figure, Heading, Report, Section, Table, Text

_CAVEAT = (
    "These figures are an approximation from steady states, not a proof: a loop with gamma "
    "below 1 can still fail on the way from one steady state to another."
)
_BODE_NOTE = (
    "Each thin curve is the linear model's relative error at another steady state. In the "
    "2-norm, gamma is below 1 where a curve stays under the thick line, 1 / |filter|. "
    "A longer filter moves that line to the left; nothing raises its flat part."
)
_BODE_CURVES = 5


def gramians_report(point: OperatingPoint, found: GramianResult) -> Report:
    runs = (
        f"A pulse has the area size x steady input x {format_duration(found.pulse_s)} and lasts "
        f"{format_duration(found.pulse_width_s)}; a run lasts {format_duration(found.horizon_s)}."
    )
    findings = [
        f"At size {found.size:g}: phi_c {_number(found.phi_c)}, phi_o {_number(found.phi_o)}. "
        f"Below {MILD_BELOW:g} is mild; near 1 is severe.",
        f"Class up to that size: {found.kind} ({found.kind.meaning}).",
    ]
    modes, states = len(found.hankel_values), len(point.model.states)
    if modes < states:
        findings.append(f"Of {states} modes, the measures cover the {modes} from input to output.")
    rows = [tuple(map(_number, (item.size, item.phi_c, item.phi_o))) for item in found.curve]
    sections: list[Section] = [
        Heading("Open-loop nonlinearity (Hahn and Edgar)"),
        Text([_place(point), runs]),
        Table(("size", "phi_c (input)", "phi_o (output)"), rows),
        Text(findings),
        Details(lambda: [Figure(_measures(found))]),
    ]
    fields = plain(found)
    data = _signals(point) | {"class": fields.pop("kind")} | fields
    return Report(point.model.source.name, sections, data, found.warnings)


def bounds_report(loop: ImcLoop, found: BoundsResult) -> Report:
    point, over = loop.point, found.over
    design = (
        f"Linear IMC with a filter of {format_duration(loop.filter_s)} and order "
        f"{loop.filter_order}; norm {loop.norm}"
        + (f"; weight {format_duration(loop.weight_s)}" if loop.weight_s else "")
        + (f"; unmodelled delay {format_duration(loop.delay_s)}" if loop.delay_s else "")
    )
    findings = [f"At eps = {found.at.eps:.4g}: {_figures(found.at, found.smallest_filter_s)}"]
    if len(found.curve) > 1:
        figures = _figures(over, over.smallest_filter_s)
        findings.append(f"From {over.start:.4g} to {over.end:.4g}: {figures}")
    if found.setpoints is None:
        findings.append("This controller is not expected to hold even the operating point.")
    else:
        low, high = _edge(point, found.setpoints.low), _edge(point, found.setpoints.high)
        findings.append(f"It can be expected to hold {point.outputs[0]} from {low} to {high}.")
    changes = tuple(f"change in {name}" for name in point.inputs + point.outputs)
    header = "eps", *changes, "gamma", "eta_min", "nu_max", "open loop"
    sections: list[Section] = [
        Heading("Nonlinearity under linear control (Eker and Nikolaou)"),
        Text([_place(point), f"{design}."]),
        Table(header, list(map(_bounds_row, found.curve))),
        Text([*findings, _CAVEAT]),
        Details(lambda: _bounds_plots(loop, found)),
    ]
    fields = plain(found)
    imc = {"filter_s": loop.filter_s, "filter_order": loop.filter_order, "norm": loop.norm}
    named = fields.pop("at") | {"range": fields.pop("over"), "note": _CAVEAT}
    return Report(
        point.model.source.name, sections, _signals(point) | imc | named | fields, found.warnings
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


def _signals(point: OperatingPoint) -> dict[str, Any]:
    values = point.steady.inputs[point.input_indices]
    return {
        "inputs": dict(zip(point.inputs, values, strict=True)),
        "outputs": {name: point.steady.outputs[name] for name in point.outputs},
    }


def _measures(found: GramianResult) -> Any:
    figure = stacked_figure(["measure"], "size, as a fraction of the steady values", 300)
    sizes = [item.size for item in found.curve]
    for name, meaning in (("phi_c", "input to state"), ("phi_o", "state to output")):
        values = plain([getattr(item, name) for item in found.curve])
        figure.add_scatter(x=sizes, y=values, name=f"{name}: {meaning}", mode="lines+markers")
    _add_level(figure, [0, found.size], MILD_BELOW, "mild below this")
    figure.update_yaxes(rangemode="tozero")
    return figure


def _bounds_plots(loop: ImcLoop, found: BoundsResult) -> Iterator[Section]:
    x_title = f"eps: the change in {loop.point.outputs[0]} that the linear model expects"
    figure = stacked_figure(["gamma", "closed-loop nonlinearity"], x_title)
    eps = [item.eps for item in found.curve]
    for name, row in (("gamma", 1), ("eta_min", 2), ("nu_max", 2)):
        values = [getattr(item, name) for item in found.curve]
        figure.add_scatter(x=eps, y=values, name=name, mode="lines+markers", row=row, col=1)
    _add_level(figure, [eps[0], eps[-1]], 1.0, "stable below this")
    figure.update_yaxes(rangemode="tozero")
    yield Figure(figure)
    yield Text([_BODE_NOTE])
    yield Figure(_bode(loop, eps))


def _add_level(figure: Any, ends: Sequence[float], level: float, name: str) -> None:
    line = {"color": GUIDE, "dash": "dash", "width": 1}
    figure.add_scatter(x=ends, y=[level, level], name=name, mode="lines", line=line)


def _bode(loop: ImcLoop, eps: Sequence[float]) -> Any:
    # At eps = 0 without a delay there is no error to draw on a logarithmic axis.
    visible = [value for value in eps if loop.delay_s or abs(value) > 1e-9 * max(map(abs, eps))]
    places = np.linspace(len(visible) - 1, 0, min(len(visible), _BODE_CURVES)).round().astype(int)
    picture = bode_picture(loop, [visible[place] for place in sorted(places)])
    figure = stacked_figure(["magnitude"], f"frequency (rad/{loop.point.model.time_unit})", 360)
    for value, error in picture.errors.items():
        name = f"eps = {value:.3g}"
        figure.add_scatter(x=picture.frequencies, y=error, name=name, line={"width": 1.3})
    line = {"color": ALARM, "width": 3}
    figure.add_scatter(x=picture.frequencies, y=picture.ceiling, name="1 / |filter|", line=line)
    highest = max([1.0, *(error.max() for error in picture.errors.values())])
    figure.update_xaxes(type="log", dtick=1)
    figure.update_yaxes(type="log", dtick=1, range=[-2.5, np.log10(highest) + 1])
    figure.update_layout(showlegend=True)
    return figure
