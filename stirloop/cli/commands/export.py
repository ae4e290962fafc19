"""`stirloop export`."""

from pathlib import Path
from typing import Annotated

import typer

from stirloop.cli import options


def export(
    recording: Annotated[Path, typer.Argument(metavar="RECORDING")],
    output: Annotated[Path, typer.Argument(metavar="OUT.csv")],
    loop: options.Loop = None,
    as_json: options.Json = False,
) -> None:
    """Write one loop of a recording as a CSV table.

    \b
    Examples:
      stirloop export monday.sqlite monday.csv
      stirloop export batch.sqlite temperature.csv --loop temperature
    """
    from stirloop.cli.output import say
    from stirloop.runtime.recording.export import export_csv
    from stirloop.runtime.recording.reader import Store

    rows = export_csv(Store(recording), output, loop)
    say(f"Wrote {rows} rows to {output}.", {"file": output, "rows": rows}, as_json)
