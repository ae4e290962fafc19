"""Running cases on a Dask cluster, whose workers need stirloop but none of the user's files."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

from stirloop.analysis.outcome import Outcome, Result, run_case
from stirloop.analysis.sweep.cases import Case, Sweep
from stirloop.analysis.sweep.local import POLL_S, Finished
from stirloop.base.errors import InputError, StirloopError
from stirloop.base.files import reason

_CONNECT_S = 10
_FIRST_WORKER_S = 60
_IN_FLIGHT = 1000


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """A client of a cluster that has a worker, and the same stirloop as here on each."""
    try:
        import distributed
    except ImportError:
        message = "needs Dask, which is optional; install it with: pip install 'stirloop[cluster]'"
        raise InputError(message, "--scheduler") from None
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        message = f"no Dask scheduler answers at {address}: {reason(error)}"
        raise InputError(message, "--scheduler") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            message = f"{address} has had no worker for {_FIRST_WORKER_S} s; start some"
            raise InputError(message, "--scheduler") from None
        ours = version("stirloop")
        for worker, theirs in client.run(version, "stirloop", on_error="return").items():
            if theirs != ours:
                raise InputError(f"install stirloop {ours} on worker {worker}", "--scheduler")
        yield client


def run_on_cluster(sweep: Sweep, client: Any, stopped: Callable[[], bool]) -> Finished:
    """Yields the cases as they finish. Closing the client withdraws the rest."""
    import distributed

    wait: Any = distributed.wait
    waiting = sweep.cases[::-1]
    running: dict[Any, Case] = {}
    try:
        while (waiting or running) and not stopped():
            while waiting and len(running) < _IN_FLIGHT:
                case = waiting.pop()
                job = sweep.sources.document.name, sweep.contents(case)
                running[client.submit(run_case, *job, pure=False, priority=-case.number)] = case
            with suppress(TimeoutError), client.as_current():
                wait(list(running), POLL_S, "FIRST_COMPLETED")
            for future in [future for future in running if future.done()]:
                try:
                    outcome = future.result()
                except distributed.KilledWorker:
                    outcome = Outcome(Result.CRASHED, "its process died")
                yield running.pop(future), outcome
    except (Exception, CancelledError) as error:
        raise StirloopError(f"the cluster failed: {reason(error)}") from None
