"""A sweep's results as a page."""

import math
from typing import Any

from stirloop.analysis.sweep.cases import Case, as_number
from stirloop.analysis.sweep.outcome import Outcome, Result
from stirloop.analysis.sweep.results import Results, as_text, describe
from stirloop.web.page import COLOURS, Page, label, stacked_figure

_LISTED = 20


def sweep_page(results: Results) -> Page:
    sweep = results.sweep
    page = Page(f"Sweep of {sweep.sources.document.name}")
    done, planned = len(results.finished), len(sweep.cases)
    how = f"a random sample with seed {sweep.seed}" if sweep.samples else "a grid"
    page.paragraph(f"{results.counts()[Result.PASSED]} of {done} cases passed, from {how}.")
    if done < planned:
        page.warning(f"The sweep was interrupted after {done} of {planned} cases.")
    page.table(*results.overview())
    if ranked := results.worst_first():
        page.heading("IAE against each varied key")
        page.paragraph("A dot is a case that passed, and a cross is one that did not.")
        for key in sweep.axes or [None]:
            page.figure(_figure(results, ranked, key))
        _add_cases(page, "The worst cases", ranked)
    if unrun := [i for i in results.finished if i[1].result in (Result.REFUSED, Result.CRASHED)]:
        _add_cases(page, "Cases that did not run", unrun)
    return page


def _add_cases(page: Page, title: str, cases: list[tuple[Case, Outcome]]) -> None:
    page.heading(title + (f" ({_LISTED} of {len(cases)})" if len(cases) > _LISTED else ""))
    rows = [(c.number, describe(c), o.result, o.reason) for c, o in cases[:_LISTED]]
    page.table(("case", "values", "result", "reason"), rows)


def _figure(results: Results, cases: list[tuple[Case, Outcome]], key: str | None) -> Any:
    """Without a key, against the variant."""
    sweep = results.sweep
    cases = [item for item in cases if key is None or key in item[0].values]
    given = {case.number: case.values[key] if key else case.variant for case, _ in cases}
    numeric = all(as_number(value) is not None for value in given.values())
    place = {n: as_number(v) if numeric else label(as_text(v)) for n, v in given.items()}
    unit = " (s)" if numeric and any(isinstance(value, str) for value in given.values()) else ""
    figure = stacked_figure(
        [f"IAE {name}" for name in sweep.scored], (key or "variant") + unit, 260
    )
    for row, name in enumerate(sweep.scored, start=1):
        scored = [item for item in cases if math.isfinite(item[1].iae.get(name, math.nan))]
        for index, variant in enumerate(sweep.variants or [""]):
            own = [item for item in scored if item[0].variant == variant]
            # The legend shows the first point's symbol.
            own.sort(key=lambda item: item[1].result is not Result.PASSED)
            symbols = ["circle" if o.result is Result.PASSED else "x" for _, o in own]
            figure.add_scatter(
                x=[place[case.number] for case, _ in own],
                y=[outcome.iae[name] for _, outcome in own],
                text=[f"case {case.number}: {outcome.result}" for case, outcome in own],
                mode="markers",
                marker={"color": COLOURS[index % len(COLOURS)], "symbol": symbols, "size": 9},
                name=label(variant),
                legendgroup=str(index),
                showlegend=bool(variant) and row == 1,
                row=row,
                col=1,
            )
        errors = [outcome.iae[name] for _, outcome in scored]
        if errors and 0 < 30 * min(errors) < max(errors):
            figure.update_yaxes(type="log", row=row, col=1)
    figure.update_xaxes(type="linear" if numeric else "category")
    return figure
