"""Process time, in seconds: on the wall, scaled, or virtual."""

import asyncio
import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from time import perf_counter

from stirloop.runtime.timing.wakeup import Waker, best_waker

_BREATH_S = 0.005


class Clock(ABC):
    """Sleepers that are due at the same instant wake in their `order`."""

    speed: float
    """Process seconds per wall second."""

    def __init__(self) -> None:
        self._sleepers: list[tuple[float, int, int, asyncio.Future[bool]]] = []
        self._tickets = itertools.count()

    @abstractmethod
    def start(self, time: float, tasks: int) -> None:
        """Start at `time`, for this many tasks. Each must call `leave` when it ends."""

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    async def sleep_until(self, time: float, order: int) -> bool:
        """False if `interrupt` cut the sleep short."""

    @abstractmethod
    async def pause(self, seconds: float) -> None:
        """Spend wall time, as a slow reply does."""

    def leave(self) -> None:  # noqa: B027
        """One of the tasks will sleep no more."""

    def close(self) -> None:  # noqa: B027
        """Release the timer."""

    @abstractmethod
    def interrupt(self) -> None:
        """Wake every sleeper."""

    def _enlist(self, time: float, order: int) -> asyncio.Future[bool]:
        future: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        heapq.heappush(self._sleepers, (time, order, next(self._tickets), future))
        return future


class WallClock(Clock):
    """Deadlines are measured from one origin on the monotonic clock, so they cannot drift."""

    def __init__(
        self, speed: float = 1.0, waker: Callable[[Callable[[], None]], Waker] = best_waker
    ):
        super().__init__()
        self.speed = speed
        self._origin = math.nan
        self._make_waker = waker
        self._waker: Waker | None = None

    def start(self, time: float, tasks: int) -> None:
        self._waker = self._make_waker(self._wake)
        # A moment's lead lets every task reach its first sleep before its first deadline.
        self._origin = perf_counter() + 2e-3 + 5e-5 * tasks - time / self.speed

    def now(self) -> float:
        return 0.0 if math.isnan(self._origin) else (perf_counter() - self._origin) * self.speed

    async def sleep_until(self, time: float, order: int) -> bool:
        future = self._enlist(time, order)
        if self._sleepers[0][3] is future:
            self._arm()
        if not await future:
            return False
        deadline = self._origin + time / self.speed
        while perf_counter() < deadline:
            pass
        return True

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def interrupt(self) -> None:
        self._release(math.inf, False)

    def close(self) -> None:
        if self._waker:
            self._waker.close()
            self._waker = None

    def _arm(self) -> None:
        if self._waker and self._sleepers:
            self._waker.arm(self._origin + self._sleepers[0][0] / self.speed - self._waker.early)

    def _wake(self) -> None:
        if self._waker:
            self._release(self.now() + (self._waker.early + 1e-6) * self.speed, True)
            self._arm()

    def _release(self, until: float, on_time: bool) -> None:
        while self._sleepers and self._sleepers[0][0] <= until:
            future = heapq.heappop(self._sleepers)[3]
            if not future.done():
                future.set_result(on_time)


class VirtualClock(Clock):
    """Time stands still while a task runs, and jumps when all sleep. One task runs at a time.

    `on_advance` is awaited at each new instant, before any task sees it.
    """

    speed = math.inf

    def __init__(self, on_advance: Callable[[float], Awaitable[None]] | None = None) -> None:
        super().__init__()
        self._time = 0.0
        self._running = 0
        self._on_advance = on_advance
        self._next_breath = 0.0
        self._interrupted: set[int] = set()

    def start(self, time: float, tasks: int) -> None:
        self._time, self._running = time, tasks

    def now(self) -> float:
        return self._time

    async def sleep_until(self, time: float, order: int) -> bool:
        if self._running > 1 or (self._sleepers and self._sleepers[0][:2] <= (time, order)):
            future = self._enlist(time, order)
            self.leave()
            if not await future:
                return False
        if perf_counter() > self._next_breath:  # signals, commands and displays need a turn
            await asyncio.sleep(0)
            self._next_breath = perf_counter() + _BREATH_S
        if time > self._time:
            self._time = time
            if self._on_advance:
                await self._on_advance(time)
        return True

    async def pause(self, seconds: float) -> None:
        await self.sleep_until(round(self._time + seconds, 9), -1)

    def leave(self) -> None:
        self._running -= 1
        while not self._running and self._sleepers:
            _, _, ticket, future = heapq.heappop(self._sleepers)
            if not future.done():
                self._running = 1
                future.set_result(ticket not in self._interrupted)

    def interrupt(self) -> None:
        self._interrupted = {sleeper[2] for sleeper in self._sleepers}
        self._sleepers = sorted((self._time, *sleeper[1:]) for sleeper in self._sleepers)
