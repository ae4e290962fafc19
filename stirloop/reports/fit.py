"""The report of a fit: its estimates, and each record beside the model."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from stirloop.analysis.fitting.results import Comparison, Estimate, Fit
from stirloop.analysis.fitting.uncertainty import CONFIDENCE
from stirloop.base.arrays import Array
from stirloop.base.decimation import decimate
from stirloop.models.model import Model
from stirloop.reports.plots import COLOURS, GUIDE, label, stacked_figure, with_unit
from stirloop.reports.sections import Details, Figure, Heading, Report, Section, Table, Text

_MOST_POINTS = 4_000


_INTERVAL_NOTE = (
    "The intervals assume that the equations are right, the inputs exact and the model nearly "
    "linear within them. They are widened for residuals that are correlated in time."
)


def fit_report(fit: Fit) -> Report:
    estimates = Table(
        ("estimated", "value", f"{CONFIDENCE:.0%} interval", "unit", "started at"),
        [(e.name, e.value, _interval(e), e.unit, e.start) for e in fit.estimates],
    )
    errors = Table(
        ("record", "used for", "output", "RMSE", "unit"),
        [
            (item.record.name, item.use, name, rmse, fit.model.unit_of(name))
            for item in fit.comparisons
            for name, rmse in item.rmse.items()
        ],
    )
    states = Table(
        ("record", "state", "initial value", "unit", "source"),
        [
            (item.record.name, state.name, state.value, state.unit, state.source)
            for item in fit.comparisons
            for state in item.initial
        ],
    )
    tables = [table for table in (estimates, errors, states) if table.rows]
    sections: list[Section] = [*tables, Text([_INTERVAL_NOTE]), Details(lambda: _plots(fit))]
    return Report(f"Fit of {fit.model.source.name}", sections, _data(fit), fit.warnings)


def _interval(estimate: Estimate) -> str:
    if estimate.interval:
        return "{:.5g} to {:.5g}".format(*estimate.interval)
    return "undetermined" if math.isinf(estimate.margin) else "on a bound"


def _data(fit: Fit) -> dict[str, Any]:
    def records(use: str) -> list[dict[str, Any]]:
        return [
            {
                "file": item.record.name,
                "rmse": item.rmse,
                "initial": {state.name: state.value for state in item.initial},
            }
            for item in fit.comparisons
            if item.use == use
        ]

    return {
        "parameters": fit.parameters,
        "rmse": fit.rmse,
        "deadtime_s": fit.deadtime,
        "intervals": {item.name: item.interval for item in fit.estimates},
        "records": records("fit"),
        "validation": records("validation"),
        "converged": fit.converged,
        "warnings": fit.warnings,
    }


def _plots(fit: Fit) -> Iterator[Section]:
    for comparison in fit.comparisons:
        yield Heading(f"{comparison.use.capitalize()}: {comparison.record.name}")
        yield Figure(_figure(fit.model, comparison))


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
        kept = rows[decimate(values[rows], 4 * len(rows) // _MOST_POINTS)]
        style |= {"name": label(name), "legendgroup": name, "showlegend": row == 1}
        figure.add_scatter(x=time[kept], y=values[kept], row=row, col=1, **style)

    dots = {"mode": "markers", "marker": {"size": 3, "color": GUIDE}}
    for place, (name, measured) in enumerate(record.outputs.items()):
        row, simulated = 2 * place + 1, comparison.simulated[name]
        draw(row, "measured", measured, **dots)
        draw(row, "model", simulated, mode="lines", line={"color": COLOURS[0]})
        draw(row + 1, "measured less model", measured - simulated, **dots)
    for row, (name, held) in enumerate(record.inputs.items(), start=len(titles) + 1):
        draw(row, name, held, mode="lines", line={"color": COLOURS[1], "shape": "hv"})
    return figure
