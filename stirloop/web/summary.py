"""A summary as a page."""

import itertools
from typing import Any

from stirloop.analysis.summary import wording
from stirloop.analysis.summary.advice import Summary
from stirloop.analysis.summary.curve import Curve, Mark
from stirloop.analysis.summary.process import Process
from stirloop.analysis.summary.subject import Subject
from stirloop.base.plain import plain
from stirloop.web.nonlinearity import add_bounds, add_gramians
from stirloop.web.page import ALARM, COLOURS, GUIDE, Page, label, stacked_figure, with_unit


def summary_page(summary: Summary, run_file: str | None) -> Page:
    page = Page(f"Which law suits {summary.sources.document.name}")
    for note in summary.notes:
        page.paragraph(note)
    for subject in summary.subjects:
        _add_process(page, subject)
    page.heading("Recommendation")
    for subject in summary.subjects:
        (page.paragraph if run_file else page.warning)(wording.verdict(summary, subject))
        page.paragraph(" ".join(wording.reasons(summary, subject)))
        if summary.trials:
            page.figure(_response(summary, subject))
    if run_file:
        page.table(*wording.trials_table(summary))
    for caveat in wording.caveats(summary):
        page.warning(caveat)
    if run_file:
        page.code(run_file)
    if summary.rejected:
        page.table(["Tried and rejected"], ([text] for text in wording.rejections(summary)))
    for found in (subject.measures for subject in summary.subjects):
        if found.point and found.gramians:
            add_gramians(page, found.point, found.gramians)
        if found.imc and found.bounds:
            add_bounds(page, found.imc, found.bounds)
    return page


def _add_process(page: Page, subject: Subject) -> None:
    process = subject.process
    page.heading(wording.title(subject))
    if process.places:
        page.table(*wording.places_table(process))
    page.paragraph(" ".join(wording.findings(process)))
    page.paragraph(" ".join(wording.measure_lines(subject)))
    for curve in process.curves:
        page.figure(_steady_states(process, curve))


def _titled(process: Process, name: str) -> str:
    return with_unit(name, process.model.unit_of(name))


def _steady_states(process: Process, curve: Curve) -> Any:
    figure = stacked_figure([_titled(process, curve.output)], _titled(process, curve.input), 340)
    start, named = 0, set()
    for stable, run in itertools.groupby(curve.stable):
        end = start + len(list(run))
        part = slice(max(start - 1, 0), end)
        figure.add_scatter(
            x=plain(curve.inputs[part]),
            y=plain(curve.outputs[part]),
            mode="lines",
            name="stable" if stable else "unstable",
            showlegend=stable not in named,
            line={"color": COLOURS[0]} if stable else {"color": ALARM, "dash": "dash"},
        )
        start = end
        named.add(stable)
    slot = process.model.input_names.index(curve.input)
    groups = {
        str(kind): [(m.input, m.output) for m in curve.landmarks if m.kind is kind] for kind in Mark
    }
    for place in process.places if len(process.inputs) == 1 else process.places[:1]:
        point = place.steady.inputs[slot], place.steady.outputs[curve.output]
        groups.setdefault(place.role, []).append(point)
    shown = [(name, points) for name, points in groups.items() if points]
    for index, (name, points) in enumerate(shown, start=1):
        x, y = zip(*points, strict=True)
        symbol = "diamond" if name in tuple(Mark) else "circle"
        marker = {"size": 10, "symbol": symbol, "color": COLOURS[index % len(COLOURS)]}
        figure.add_scatter(x=x, y=y, mode="markers", name=name, marker=marker)
    return figure


def _response(summary: Summary, subject: Subject) -> Any:
    process = subject.process
    names = [*process.outputs, *process.inputs]
    unit, seconds = process.model.time_unit, process.model.seconds_per_unit
    figure = stacked_figure([_titled(process, name) for name in names], f"time ({unit})", 190)
    for (index, trial), (row, name) in itertools.product(
        enumerate(summary.trials), enumerate(names, start=1)
    ):
        trace, is_output = trial.traces[subject.name], row <= len(process.outputs)
        shared = {"x": trace["time_s"] / seconds, "showlegend": row == 1, "row": row, "col": 1}
        if is_output and not index:
            guide = {"color": GUIDE, "dash": "dash", "width": 1}
            figure.add_scatter(y=trace[f"{name}.setpoint"], name="setpoint", line=guide, **shared)
        line = {"color": COLOURS[index % len(COLOURS)], "shape": "linear" if is_output else "hv"}
        values = trace[f"{name}.true" if is_output else name]
        figure.add_scatter(y=values, name=label(trial.upset.label), line=line, **shared)
    return figure
