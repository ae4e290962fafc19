"""Running each loop at its own sample time, on absolute deadlines."""

import asyncio
import contextlib
import math
from collections.abc import Sequence
from typing import Protocol

from stirloop.runtime.timing.clock import Clock
from stirloop.runtime.timing.realtime import collect_garbage

# A loop waits for one that feeds it, at the same instant, for this share of its own sample.
_PATIENCE = 0.25


class Scheduled(Protocol):
    name: str
    sample_time: float
    follows: Sequence[str]
    """Earlier loops whose inputs this one reads."""
    finished: bool
    """Set by a tick to end the whole run."""

    async def tick(self, time: float, lateness: float, missed: int, closing: bool) -> None:
        """`missed` slots were skipped before it. A `closing` tick only records the end."""


class Scheduler:
    """A late loop skips to its next slot and never bursts. Each loop is a task of its own."""

    def __init__(self, loops: Sequence[Scheduled], clock: Clock, start: float, end: float) -> None:
        self._loops, self._clock = loops, clock
        self._start, self.end = start, end
        self._stopping = False
        self._paced = math.isfinite(clock.speed)
        self._under_way: dict[str, tuple[float, asyncio.Future[None]]] = {}

    def stop(self) -> None:
        """Start no more ticks."""
        self._stopping = True
        self._clock.interrupt()

    async def run(self) -> None:
        self._clock.start(self._start, len(self._loops))
        try:
            async with asyncio.TaskGroup() as group:
                for order, loop in enumerate(self._loops):
                    group.create_task(self._drive(loop, order), name=f"loop {loop.name}")
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self._clock.close()

    async def _drive(self, loop: Scheduled, order: int) -> None:
        clock, period = self._clock, loop.sample_time
        slot, missed, last = math.ceil(self._start / period - 1e-9), 0, -math.inf
        try:
            while last < self.end and not self._stopping:
                due = round(slot * period, 9)
                time = min(due, self.end)
                if not await clock.sleep_until(time, order) or self._stopping or time > self.end:
                    continue
                late = clock.now() - time
                if late < period or time == self.end or last == -math.inf:
                    if self._paced:
                        await self._tick_paced(loop, time, late / clock.speed, missed, due > time)
                    else:
                        await loop.tick(time, 0.0, missed, due > time)
                    missed, last = 0, time
                    if loop.finished and time < self.end:
                        self.end = time
                        clock.interrupt()
                else:
                    missed += 1
                # Slots beyond the end are not missed.
                following = math.ceil(min(clock.now(), self.end) / period - 1e-9)
                missed += max(0, following - slot - 1)
                slot = max(following, slot + 1)
        finally:
            clock.leave()

    async def _tick_paced(
        self, loop: Scheduled, time: float, lateness: float, missed: int, closing: bool
    ) -> None:
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._under_way[loop.name] = time, done
        try:
            for name in loop.follows:
                if (other := self._under_way.get(name)) and other[0] == time:
                    with contextlib.suppress(TimeoutError):
                        patience = _PATIENCE * loop.sample_time / self._clock.speed
                        await asyncio.wait_for(asyncio.shield(other[1]), patience)
                    lateness = (self._clock.now() - time) / self._clock.speed
            await loop.tick(time, lateness, missed, closing)
        finally:
            del self._under_way[loop.name]
            done.set_result(None)
        collect_garbage(idle=not self._under_way)
