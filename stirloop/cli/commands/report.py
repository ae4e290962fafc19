"""`stirloop report`."""

from pathlib import Path
from typing import Annotated

import typer

from stirloop.base.errors import InputError
from stirloop.cli import options


def report(
    paths: Annotated[list[Path], typer.Argument(metavar="RECORDING [MORE...] OUT.html")],
    as_json: options.Json = False,
) -> None:
    """Write one self-contained page of plots for a recording, or for several overlaid.

    \b
    Examples:
      stirloop report monday.sqlite monday.html
      stirloop report pid.sqlite dmc.sqlite comparison.html
    """
    from stirloop.base.files import require_new
    from stirloop.cli.output import say
    from stirloop.reports.html import write_page
    from stirloop.reports.run import recordings_report
    from stirloop.runtime.recording.reader import Store

    *recordings, output = paths
    if not recordings or output.suffix.lower() not in (".html", ".htm"):
        raise InputError("give the recordings and then the page, as in: monday.sqlite monday.html")
    require_new(output)
    stems = [path.stem for path in recordings]
    runs = {p.stem if stems.count(p.stem) == 1 else str(p): Store(p) for p in recordings}
    write_page(recordings_report(runs), output)
    say(f"Wrote {output}.", {"file": output, "runs": list(runs)}, as_json)
