"""The work of `stirloop sweep`, apart from its options."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import typer

from stirloop.analysis.sweep.cases import Case, Sweep
from stirloop.analysis.sweep.cluster import connected, run_on_cluster
from stirloop.analysis.sweep.local import run_locally, usable_cores
from stirloop.analysis.sweep.outcome import Outcome, Result
from stirloop.analysis.sweep.results import Results, describe
from stirloop.base.errors import InputError, StirloopError
from stirloop.base.files import cannot_create, unused_path
from stirloop.cli.output import out, print_json, print_notes, print_table, progress_bar
from stirloop.web.sweep import sweep_page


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
        stopped = stack.enter_context(_stop_requests())
        finishing = (
            run_on_cluster(sweep, client, stopped)
            if client
            else run_locally(sweep, jobs or usable_cores(), stopped)
        )
        with closing(finishing), progress_bar() as bar:
            task = bar.add_task("cases", total=len(sweep.cases))
            try:
                results.collect(finishing, files["csv"], lambda: bar.advance(task))
            except InputError:
                raise
            except StirloopError as error:  # what finished is still worth reporting
                typer.echo(f"error: {error}", err=True)
        worst = next(iter(results.worst_first()), None)
        if worst:
            files["worst"] = folder / "worst.toml"
            results.write_run_file(worst[0], files["worst"])
        sweep_page(results).write(files["plot"])
    passed = results.counts()[Result.PASSED] == len(sweep.cases)
    if as_json:
        print_json(
            {
                "passed": passed,
                "interrupted": len(results.finished) < len(sweep.cases),
                "planned": len(sweep.cases),
                "counts": results.counts(),
                "worst": _entry(*worst) if worst else None,
                "cases": [_entry(*item) for item in results.finished],
                "files": files,
                "warnings": sweep.warnings,
            }
        )
    else:
        _print(results, worst, files)
    return passed


@contextmanager
def _stop_requests() -> Iterator[Callable[[], bool]]:
    """Ctrl-C, SIGTERM and a closed terminal only set a flag, so that nothing is cut short."""
    asked: list[int] = []
    names = ("SIGINT", "SIGTERM", "SIGHUP")
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in names if in_main and hasattr(signal, name)]
    before = {
        number: signal.signal(number, lambda number, _: asked.append(number))
        for number in numbers
        if number == signal.SIGINT or signal.getsignal(number) is not signal.SIG_IGN  # nohup
    }
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _entry(case: Case, outcome: Outcome) -> dict[str, Any]:
    return {
        "case": case.number,
        "variant": case.variant or None,
        "values": case.values,
        "result": outcome.result,
        "reason": outcome.reason,
        "iae": outcome.iae,
    }


def _print(results: Results, worst: tuple[Case, Outcome] | None, files: dict[str, Path]) -> None:
    done, planned = len(results.finished), len(results.sweep.cases)
    if done < planned:
        out.print(f"Interrupted after {done} of {planned} cases.")
    out.print(f"{results.counts()[Result.PASSED]} of {done} cases passed.\n")
    print_table(*results.overview())
    out.print()
    for result in (Result.REFUSED, Result.CRASHED):
        if first := next((item for item in results.finished if item[1].result is result), None):
            out.print(f"First {result}: case {first[0].number}: {first[1].reason}")
    if worst:
        case, outcome = worst
        out.print(f"Worst: case {case.number}, {describe(case)}")
        out.print(f"  {outcome.result}: {outcome.reason or 'with the largest IAE'}")
    out.print("Wrote " + ", ".join(map(str, files.values())))
