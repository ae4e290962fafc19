"""`stirloop check`."""

from typing import Annotated

import typer

from stirloop.base.errors import PlantUnreachableError
from stirloop.cli import options


def register(app: typer.Typer) -> None:
    app.command()(check)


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
    import asyncio

    from stirloop.analysis.check import Probe, check_file, probe_links
    from stirloop.cli.output import out, print_json, print_table

    plan, report = check_file(file)
    tags, failures, doubts = asyncio.run(probe_links(plan, file)) if connect else Probe([], [], [])
    report["warnings"] += doubts
    if as_json:
        print_json(report | {"ok": not failures, "tags": tags, "errors": failures})
    else:
        for name, description in report["loops"].items():
            out.print(f"{name}: {description}")
        if tags:
            header = "tag", "value", "unit", "model starts at", "quality", "problem"
            print_table(header, [list(tag.values()) for tag in tags])
        for warning in report["warnings"]:
            out.print(f"warning: {warning}")
        if not failures:
            out.print(f"{file} has no errors" + (", but see above." if report["warnings"] else "."))
    if failures and as_json:
        raise typer.Exit(3)
    if failures:
        raise PlantUnreachableError("\n".join(failures))
