"""The page of a fit: estimates, warnings, and each record beside the model."""

from typing import Any

import numpy as np
from plotly.graph_objects import Scatter

from stirloop.analysis.fitting import Comparison, Fit
from stirloop.analysis.fitting.results import INTERVAL_NOTE
from stirloop.base.arrays import Array
from stirloop.models.model import Model
from stirloop.web.curves import telling_rows
from stirloop.web.page import COLOURS, GUIDE, Page, label, stacked_figure, with_unit

_MOST_POINTS = 4_000


def fit_page(fit: Fit) -> Page:
    page = Page(f"Fit of {fit.model.source.name}")
    for warning in fit.warnings:
        page.warning(warning)
    for header, rows in fit.tables():
        page.table(header, rows)
    page.paragraph(INTERVAL_NOTE)
    for comparison in fit.comparisons:
        page.heading(f"{comparison.use.capitalize()}: {comparison.record.name}")
        page.figure(_figure(fit.model, comparison))
    return page


def _figure(model: Model, comparison: Comparison) -> Any:
    record = comparison.record

    def title(name: str) -> str:
        return with_unit(name, model.unit_of(name))

    titles = [text for name in record.outputs for text in (title(name), f"{name} residual")]
    figure = stacked_figure(
        titles + [title(name) for name in record.inputs], f"time ({model.time_unit})", 160
    )
    time = record.time / model.seconds_per_unit

    def draw(row: int, name: str, values: Array, **style: Any) -> None:
        rows = np.flatnonzero(np.isfinite(values))
        kept = rows[telling_rows(values[rows], 4 * len(rows) // _MOST_POINTS)]
        trace = Scatter(x=time[kept], y=values[kept], name=label(name), **style)
        trace.update(legendgroup=name, showlegend=row == 1)
        figure.add_trace(trace, row=row, col=1)

    dots = {"mode": "markers", "marker": {"size": 3, "color": GUIDE}}
    for place, (name, measured) in enumerate(record.outputs.items()):
        row, simulated = 2 * place + 1, comparison.simulated[name]
        draw(row, "measured", measured, **dots)
        draw(row, "model", simulated, mode="lines", line={"color": COLOURS[0]})
        draw(row + 1, "measured less model", measured - simulated, **dots)
    for row, (name, held) in enumerate(record.inputs.items(), start=len(titles) + 1):
        draw(row, name, held, mode="lines", line={"color": COLOURS[1], "shape": "hv"})
    return figure
