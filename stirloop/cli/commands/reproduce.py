"""`stirloop reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from stirloop.base.errors import InputError, unknown
from stirloop.cli import options

_PARTS = ("valluri", "kravaris", "peterson", "eker", "hahn")


def register(app: typer.Typer) -> None:
    app.command()(reproduce)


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
    from stirloop.base.files import require_new
    from stirloop.cli import output

    chosen = list(dict.fromkeys(parts or _PARTS))
    for part in chosen:
        if part not in _PARTS:
            raise InputError(unknown("part", part, _PARTS))
    if html:
        require_new(html)
    output.configure_logging(logging.CRITICAL)  # several cases are there to show a failure
    closed_loop = {"valluri": valluri, "kravaris": kravaris, "peterson": peterson, "eker": eker}
    with tempfile.TemporaryDirectory(prefix="stirloop-") as folder, output.progress_bar() as bar:
        cases, claims = Cases(Path(folder)), list[Claim]()
        for part in bar.track(chosen, description="Reproducing"):
            claims += closed_loop[part].claims(cases) if part in closed_loop else hahn.claims()
        header = "paper", "case", "printed", "ours", "verdict"
        rows = [(c.paper, c.case, c.printed, c.ours, c.verdict) for c in claims]
        if html:
            from stirloop.web.page import Page
            from stirloop.web.report import add_runs

            page = Page("The papers' results")
            page.table(header, rows)
            for name, store in cases.stores.items():
                page.heading(name)
                add_runs(page, {name: store}, brief=True)
            page.write(html)
    surprises = [claim for claim in claims if claim.verdict is not claim.expected]
    if as_json:
        output.print_json({"claims": claims, "as_documented": not surprises})
    else:
        output.print_table(header, rows)
        for claim in surprises:
            output.out.print(
                f"UNEXPECTED {claim.paper}, {claim.case}: documented as {claim.expected}"
            )
    if surprises:
        raise typer.Exit(1)
