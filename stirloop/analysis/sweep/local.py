"""Running cases in processes on this machine.

The standard library's pools cannot end a busy worker, and lose every case when one worker dies.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Generator
from concurrent import futures

from stirloop.analysis.outcome import Outcome, Result
from stirloop.analysis.sweep.cases import Case, Sweep

Finished = Generator[tuple[Case, Outcome], None, None]

POLL_S = 0.1


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Worker:
    def __init__(self, scratch: str) -> None:
        # In its own session it is spared Ctrl-C, and can be ended along with a compiler.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "stirloop.analysis.sweep.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # Threads slow matrices this small, and could change the last digit between workers.
            env={"OPENBLAS_NUM_THREADS": "1", **os.environ, "TMPDIR": scratch},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def run(self, name: str, contents: dict[str, bytes]) -> Outcome:
        requests, replies = self._process.stdin, self._process.stdout
        assert requests and replies
        try:
            pickle.dump((name, contents), requests)
            requests.flush()
            outcome: Outcome = pickle.load(replies)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return Outcome(Result.CRASHED, "its process died")
        return outcome

    def end(self) -> None:
        if self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                if hasattr(os, "killpg"):
                    os.killpg(self._process.pid, signal.SIGKILL)
                else:
                    self._process.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def run_locally(sweep: Sweep, jobs: int, stopped: Callable[[], bool]) -> Finished:
    """Yields the cases as they finish. However it ends, no process is left."""
    waiting = sweep.cases[::-1]
    running: dict[futures.Future[Outcome], tuple[Case, _Worker]] = {}
    idle: list[_Worker] = []
    with (
        tempfile.TemporaryDirectory(prefix="stirloop-", ignore_cleanup_errors=True) as scratch,
        futures.ThreadPoolExecutor(jobs) as threads,
    ):
        try:
            while (waiting or running) and not stopped():
                while waiting and len(running) < jobs:
                    case = waiting.pop()
                    job = sweep.sources.document.name, sweep.contents(case)
                    worker = idle.pop() if idle else _Worker(scratch)
                    running[threads.submit(worker.run, *job)] = case, worker
                for future in futures.wait(running, POLL_S, futures.FIRST_COMPLETED).done:
                    (case, worker), outcome = running.pop(future), future.result()
                    if outcome.result is not Result.CRASHED:
                        idle.append(worker)
                    else:
                        worker.end()
                        if stopped():  # the signal that stops the sweep may have reached it too
                            continue
                    yield case, outcome
        finally:
            for worker in (*idle, *(worker for _, worker in running.values())):
                worker.end()
