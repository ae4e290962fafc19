"""`stirloop reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from stirloop.base.errors import InputError, unknown
from stirloop.cli import options

_PARTS = ("valluri", "kravaris", "peterson", "eker", "hahn")


def reproduce(
    parts: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PART]...", help=f"Of {', '.join(_PARTS)}; by default all."),
    ] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write the table and plots of the runs.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Recompute the papers' results, and say which of their claims hold.

    The status is 1 only if a verdict is not the documented one.

    \b
    Examples:
      stirloop reproduce
      stirloop reproduce kravaris --html kravaris.html
    """
    import logging
    import tempfile

    from stirloop.analysis.papers import eker, hahn, kravaris, peterson, valluri
    from stirloop.analysis.papers.cases import Cases
    from stirloop.analysis.papers.claim import Claim
    from stirloop.cli import output
    from stirloop.reports.papers import papers_report

    chosen = list(dict.fromkeys(parts or _PARTS))
    for part in chosen:
        if part not in _PARTS:
            raise InputError(unknown("part", part, _PARTS))
    output.require_new_files({"--html": html})
    output.configure_logging(logging.CRITICAL)  # several cases are there to show a failure
    closed_loop = {"valluri": valluri, "kravaris": kravaris, "peterson": peterson, "eker": eker}
    with tempfile.TemporaryDirectory(prefix="stirloop-") as folder:
        cases, claims = Cases(Path(folder)), list[Claim]()
        with output.progress_bar() as bar:
            for part in bar.track(chosen, description="Reproducing"):
                claims += closed_loop[part].claims(cases) if part in closed_loop else hahn.claims()
        output.show(report := papers_report(claims, cases.stores), as_json, html)
    if not report.data["as_documented"]:
        raise typer.Exit(1)
