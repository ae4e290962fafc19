"""The work of `stirloop sweep`, apart from its options."""

import threading
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

import typer

from stirloop.analysis.sweep.cases import Sweep
from stirloop.analysis.sweep.cluster import connected, run_on_cluster
from stirloop.analysis.sweep.local import run_locally, usable_cores
from stirloop.analysis.sweep.results import Results
from stirloop.base.errors import InputError, StirloopError
from stirloop.base.files import cannot_create, unused_path
from stirloop.cli.output import out, print_notes, progress_bar, show
from stirloop.cli.signals import on_stop_signals
from stirloop.reports.html import write_page
from stirloop.reports.sweep import sweep_report


def results_folder(chosen: Path | None, file: str) -> Path:
    if chosen is None:
        stem = Path(file).stem.replace(".", "-")
        return unused_path(Path(f"{stem}-sweep-{datetime.now():%Y%m%d-%H%M%S}"))
    try:
        if chosen.exists() and (not chosen.is_dir() or any(chosen.iterdir())):
            raise FileExistsError
    except OSError as error:
        raise cannot_create(chosen, error) from None
    return chosen


def execute(
    sweep: Sweep, folder: Path, jobs: int | None, scheduler: str | None, as_json: bool
) -> bool:
    """Returns whether every case ran and passed."""
    print_notes(sweep.warnings)
    results = Results(sweep)
    files = {"csv": folder / "results.csv", "plot": folder / "plot.html"}
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler)) if scheduler else None
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_create(folder, error) from None
        # A signal only sets a flag, so that nothing is cut short.
        asked: list[bool] = []
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(on_stop_signals(lambda: asked.append(True), ("SIGHUP", "SIGTERM")))
        finishing = (
            run_on_cluster(sweep, client, lambda: bool(asked))
            if client
            else run_locally(sweep, jobs or usable_cores(), lambda: bool(asked))
        )
        with closing(finishing), progress_bar() as bar:
            task = bar.add_task("cases", total=len(sweep.cases))
            try:
                results.collect(finishing, files["csv"], lambda: bar.advance(task))
            except InputError:
                raise
            except StirloopError as error:  # what finished is still worth reporting
                typer.echo(f"error: {error}", err=True)
        for case, _ in results.worst_first()[:1]:
            files["worst"] = folder / "worst.toml"
            results.write_run_file(case, files["worst"])
        report = sweep_report(results, files)
        write_page(report, files["plot"])
    show(report, as_json)
    if not as_json:
        out.print("Wrote " + ", ".join(map(str, files.values())))
    return bool(report.data["passed"])
