"""`stirloop sweep`: how robust a run file's loops are."""

from pathlib import Path
from typing import Annotated

import typer

from stirloop.base.errors import InputError
from stirloop.cli import options


def sweep(
    file: options.RunFile,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A key of the run file, with A,B,C or FROM..TO or FROM..TO:STEPS. Repeats.",
        ),
    ] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Run a random sample, not the grid.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Of that sample.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="For the results; new or empty.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Simulate a run file over many plants, deadtimes, tunings and laws.

    What varies is in the file's [sweep] table, or given by --vary. It writes results.csv,
    plot.html and the worst case as worst.toml. The status is 1 unless every case passes.

    \b
    Examples:
      stirloop sweep robustness
      stirloop sweep starter --vary plant.parameters.cooling=0.2..0.4:5 \\
          --vary "loops.temperature.time_constant=1 min,3 min" --out cooling
      stirloop sweep robustness --samples 1000 --scheduler tcp://127.0.0.1:8786
    """
    from stirloop.analysis.sweep.cases import Sweep
    from stirloop.cli.sweeping import execute, results_folder
    from stirloop.runtime.sources import Sources

    if jobs and scheduler is not None:
        raise InputError("counts local processes, so it cannot go with --scheduler", "--jobs")
    if scheduler is not None and not scheduler.strip():
        raise InputError("needs an address, such as tcp://127.0.0.1:8786", "--scheduler")
    sources = Sources.read(file)
    folder = results_folder(out, sources.document.name)
    planned = Sweep(sources, options.assignments(vary, "--vary"), samples, seed)
    if not execute(planned, folder, jobs, scheduler, as_json):
        raise typer.Exit(1)
