"""`stirloop check`."""

from typing import Annotated

import typer

from stirloop.base.errors import PlantUnreachableError
from stirloop.cli import options


def check(
    file: options.RunFile,
    connect: Annotated[
        bool, typer.Option("--connect", help="Also read every tag. Nothing is written.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Check a run file and its design, or a model file, without running it.

    \b
    Examples:
      stirloop check reactor.toml
      stirloop check reactor.toml --connect
    """
    from stirloop.analysis.check import check_file
    from stirloop.cli.output import show
    from stirloop.reports.check import check_report

    show(check_report(found := check_file(file, connect)), as_json)
    if found.failures:
        raise typer.Exit(3) if as_json else PlantUnreachableError("\n".join(found.failures))
