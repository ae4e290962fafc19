"""The report of `stirloop reproduce`: the papers' claims, and the runs behind them."""

from collections.abc import Iterator, Mapping, Sequence

from stirloop.analysis.papers.claim import Claim
from stirloop.reports.run import signal_plots
from stirloop.reports.sections import Details, Heading, Report, Section, Table, Text
from stirloop.runtime.recording.reader import Store


def papers_report(claims: Sequence[Claim], runs: Mapping[str, Store]) -> Report:
    def plots() -> Iterator[Section]:
        for name, store in runs.items():
            yield Heading(name)
            yield from signal_plots(name, store)

    rows = [(c.paper, c.case, c.printed, c.ours, c.verdict) for c in claims]
    surprises = [
        f"UNEXPECTED {c.paper}, {c.case}: documented as {c.expected}"
        for c in claims
        if c.verdict is not c.expected
    ]
    table = Table(("paper", "case", "printed", "ours", "verdict"), rows)
    sections: list[Section] = [table, Text(surprises, is_alert=True), Details(plots)]
    return Report(
        "The papers' results", sections, {"claims": claims, "as_documented": not surprises}
    )
