"""Where and for how long a law may compute: on a thread, unless it and its loop are quick."""

import asyncio
import contextlib
import math
import queue
import threading
from collections.abc import Awaitable, Callable
from time import perf_counter, thread_time
from typing import Protocol

from stirloop.controllers.law import Sample
from stirloop.runtime.timing.clock import Clock

TIMED_OUT, INTERRUPTED = -1.0, -2.0
_LONGEST_INLINE_S = 2e-3
# Nothing can interrupt an inline job, so only a loop too fast for a hand-over takes the risk,
# or one in a run with too many ticks a second.
_LONGEST_INLINE_PERIOD_S = 0.05
_CROWDED_TICKS_PER_S = 200
_FORGETTING = 0.98
_DEFAULT_BUDGET = 0.8
_SHORTEST_DEADLINE_S = 0.5

TripScan = Callable[[float], Awaitable[bool]]
"""Awaited at each slot that passes while a job keeps its loop waiting. True ends the wait."""


class Executor(Protocol):
    cutoff: float
    """Of the last job: NaN if it ran freely, TIMED_OUT, INTERRUPTED by a trip, or the question at
    which it was told that it was out of time. A replay gives the same answers."""

    async def run(
        self, job: Callable[[], None], sample: Sample, time: float, trip_scan: TripScan | None
    ) -> None: ...

    def is_stale(self, time: float) -> bool:
        """Whether a move for the tick at `time` is too old to be written."""

    def close(self) -> None: ...


class ClockExecutor:
    """A job has `budget` wall seconds before it is asked to stop, and is abandoned, like a move
    that comes too late, after the `patience` in process time for which its loop rides through.
    """

    def __init__(
        self,
        clock: Clock,
        sample_time: float,
        budget: float | None,
        patience: float,
        run_rate: float = 0.0,
        may_hang: bool = False,
        may_block: bool = True,
    ) -> None:
        """`run_rate` is the ticks of all loops per second of process time."""
        self._clock, self._sample_time = clock, sample_time
        self._paced = math.isfinite(clock.speed)
        self._budget = budget or (_DEFAULT_BUDGET * sample_time / clock.speed or math.inf)
        self._deadline = max(patience / clock.speed, _SHORTEST_DEADLINE_S)
        self._patience = self._deadline * clock.speed if self._paced else patience
        fast = sample_time / clock.speed < _LONGEST_INLINE_PERIOD_S
        crowded = run_rate * clock.speed > _CROWDED_TICKS_PER_S
        self._inline_below = _LONGEST_INLINE_S if (fast or crowded) and not may_hang else 0.0
        # A law is taken for slow until timed, unless that would start a crowd of threads at once.
        self._slowest = 0.0 if crowded else math.inf
        # In a crowd, the machine's stalls would send quick laws to threads, which slows all.
        self._timer = thread_time if crowded and not may_block else perf_counter
        self._started = 0.0
        self._questions = 0
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] | None = None
        self._busy = False
        self.cutoff = math.nan

    async def run(
        self, job: Callable[[], None], sample: Sample, time: float, trip_scan: TripScan | None
    ) -> None:
        if self._busy:  # the abandoned job still has the law
            self.cutoff = TIMED_OUT
            return
        self.cutoff, self._questions, self._started = math.nan, 0, perf_counter()
        sample.out_of_time = self._out_of_time
        if not self._paced:
            job()
        elif self._slowest < self._inline_below:
            self._timed(job)
        else:
            await self._offload(job, time, trip_scan)

    def is_stale(self, time: float) -> bool:
        return self._clock.now() - time > self._patience

    def close(self) -> None:
        if self._jobs:
            self._jobs.put(None)

    def _timed(self, job: Callable[[], None]) -> None:
        start = self._timer()
        job()
        earlier = _FORGETTING * self._slowest if self._slowest < math.inf else 0.0
        self._slowest = max(self._timer() - start, earlier)

    def _out_of_time(self) -> bool:
        self._questions += 1
        if math.isnan(self.cutoff) and perf_counter() - self._started > self._budget:
            self.cutoff = self._questions
        return not math.isnan(self.cutoff)

    async def _offload(
        self, job: Callable[[], None], time: float, trip_scan: TripScan | None
    ) -> None:
        loop, done = asyncio.get_running_loop(), asyncio.Event()

        def work() -> None:
            try:
                self._timed(job)
            finally:
                self._busy = False
                with contextlib.suppress(RuntimeError):  # the run has ended meanwhile
                    loop.call_soon_threadsafe(done.set)

        if self._jobs is None:
            self._jobs = queue.SimpleQueue()
            # A daemon, unlike a pool's thread, lets the process end while a law hangs.
            threading.Thread(target=_serve, args=(self._jobs,), name="law", daemon=True).start()
        self._busy = True
        self._jobs.put(work)
        clock, period, deadline = self._clock, self._sample_time, loop.time() + self._deadline
        while True:
            # A late tick looks out at once, at the slot that it is in.
            time = round(max(time + period, clock.now() // period * period), 9)
            slot = loop.time() + (time - clock.now()) / clock.speed if trip_scan else math.inf
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(min(slot, deadline)):
                    await done.wait()
            if not self._busy:
                return
            if trip_scan is None or slot > deadline:
                self.cutoff = TIMED_OUT
                return
            if await trip_scan(time):
                self.cutoff = INTERRUPTED
                return


def _serve(jobs: queue.SimpleQueue[Callable[[], None] | None]) -> None:
    while job := jobs.get():
        job()
