"""The nonlinearity measures as parts of a page."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stirloop.analysis.nonlinearity.bode import bode_picture
from stirloop.analysis.nonlinearity.bounds import CAVEAT, BoundsReport
from stirloop.analysis.nonlinearity.gramians import MILD_BELOW, GramianReport
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop
from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.wording import Wording, describe_bounds, describe_gramians
from stirloop.base.plain import plain
from stirloop.web.page import ALARM, GUIDE, Page, stacked_figure

_BODE_CURVES = 5


def add_gramians(page: Page, point: OperatingPoint, report: GramianReport) -> None:
    """Both measures against the size of the perturbation."""
    page.heading("Open-loop nonlinearity (Hahn and Edgar)")
    wording = describe_gramians(point, report)
    _add_text(page, wording, report.warnings)
    figure = stacked_figure(["measure"], "size, as a fraction of the steady values", 300)
    sizes = [item.size for item in report.curve]
    for name, meaning in (("phi_c", "input to state"), ("phi_o", "state to output")):
        values = plain([getattr(item, name) for item in report.curve])
        figure.add_scatter(x=sizes, y=values, name=f"{name}: {meaning}", mode="lines+markers")
    _add_level(figure, [0, report.size], MILD_BELOW, "mild below this")
    figure.update_yaxes(rangemode="tozero")
    page.figure(figure)
    page.table(wording.header, wording.rows)


def add_bounds(page: Page, loop: ImcLoop, report: BoundsReport) -> None:
    """Gamma and the bounds against eps, and the Bode picture."""
    page.heading("Nonlinearity under linear control (Eker and Nikolaou)")
    wording = describe_bounds(loop, report)
    _add_text(page, wording, report.warnings)
    page.paragraph(CAVEAT)
    x_title = f"eps: the change in {loop.point.outputs[0]} that the linear model expects"
    figure = stacked_figure(["gamma", "closed-loop nonlinearity"], x_title)
    eps = [item.eps for item in report.curve]
    for name, row in (("gamma", 1), ("eta_min", 2), ("nu_max", 2)):
        values = [getattr(item, name) for item in report.curve]
        figure.add_scatter(x=eps, y=values, name=name, mode="lines+markers", row=row, col=1)
    _add_level(figure, [eps[0], eps[-1]], 1.0, "stable below this")
    figure.update_yaxes(rangemode="tozero")
    page.figure(figure)
    page.table(wording.header, wording.rows)
    _add_bode(page, loop, eps)


def _add_text(page: Page, wording: Wording, warnings: Sequence[str]) -> None:
    for text in wording.setting + wording.findings:
        page.paragraph(text)
    for text in warnings:
        page.warning(f"Warning: {text}.")


def _add_level(figure: Any, ends: Sequence[float], level: float, name: str) -> None:
    line = {"color": GUIDE, "dash": "dash", "width": 1}
    figure.add_scatter(x=ends, y=[level, level], name=name, mode="lines", line=line)


def _add_bode(page: Page, loop: ImcLoop, eps: Sequence[float]) -> None:
    # At eps = 0 without a delay there is no error to draw on a logarithmic axis.
    visible = [value for value in eps if loop.delay_s or abs(value) > 1e-9 * max(map(abs, eps))]
    places = np.linspace(len(visible) - 1, 0, min(len(visible), _BODE_CURVES)).round().astype(int)
    picture = bode_picture(loop, [visible[place] for place in sorted(places)])
    page.paragraph(
        "Each thin curve is the linear model's relative error at another steady state. In the "
        "2-norm, gamma is below 1 where a curve stays under the thick line, 1 / |filter|. "
        "A longer filter moves that line to the left; nothing raises its flat part."
    )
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
    page.figure(figure)
