"""An event loop whose time jumps to the next timer, and whose connections stay in memory."""

import asyncio
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from benchmarks.campaign.devices import Devices
from stirloop.runtime.timing.clock import Clock


class VirtualLoop(asyncio.BaseEventLoop):
    """`devices` is what its connections reach. A killed controller's are cut by clearing it."""

    def __init__(self, time: float) -> None:
        super().__init__()
        self._time, self._clock_resolution = time, 1e-9
        self._selector = SimpleNamespace(select=self._skip)
        self.devices: Devices | None = None
        self.job_seconds = 0.0
        """How long the next job for another thread takes."""

    def time(self) -> float:
        return self._time

    def run_in_executor(self, executor: object, job: Callable[..., Any], *values: Any) -> Any:
        future = self.create_future()

        def work() -> None:
            if not future.done():
                try:
                    future.set_result(job(*values))
                except Exception as error:
                    future.set_exception(error)

        self.call_later(self.job_seconds, work)
        self.job_seconds = 0.0
        return future

    def reach(self, link: str) -> Devices | None:
        devices = self.devices
        return devices if devices and "lost" not in devices.troubles(link) else None

    async def create_connection(self, factory: Callable[[], Any], host: str, port: int) -> Any:  # type: ignore[override]
        if not self.reach(host):
            raise ConnectionRefusedError(111, "refused")
        protocol = factory()
        return _Wire(self, host, protocol), protocol

    def _skip(self, seconds: float | None) -> list[object]:
        if seconds is None:
            raise RuntimeError("every task waits, and nothing is due")
        self._time += seconds
        return []

    def _process_events(self, events: object) -> None:
        """There are no sockets."""

    def _write_to_self(self) -> None:
        """There is nothing to wake."""


class _Wire(asyncio.Transport):
    def __init__(self, loop: VirtualLoop, link: str, protocol: asyncio.Protocol) -> None:
        super().__init__({"socket": SimpleNamespace(setsockopt=lambda *_: None)})
        self._loop, self._link, self._protocol, self._closed = loop, link, protocol, False

    def write(self, data: Any) -> None:
        if (devices := self._loop.reach(self._link)) is None:
            self.abort()
        elif reply := devices.answer(data):
            if slow := devices.troubles(self._link).get("slow"):
                self._loop.call_later(slow.size, self._deliver, reply)
            else:
                self._deliver(reply)

    def is_closing(self) -> bool:
        return self._closed

    def abort(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.call_soon(self._protocol.connection_lost, None)

    def _deliver(self, reply: bytes) -> None:
        if not self._closed:
            self._protocol.data_received(reply)


class LoopClock(Clock):
    """The wall clock of a run on a VirtualLoop."""

    def __init__(self, speed: float) -> None:
        super().__init__()
        self.speed, self.origin, self.began = speed, math.nan, math.inf

    def start(self, time: float, tasks: int) -> None:
        self._loop = asyncio.get_running_loop()
        self.origin, self.began = self._loop.time() - time, time

    def now(self) -> float:
        return 0.0 if math.isnan(self.origin) else round(self._loop.time() - self.origin, 9)

    async def sleep_until(self, time: float, order: int) -> bool:
        future = self._enlist(time, order)
        self._loop.call_at(self.origin + time, self._release, time, True)
        return await future

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def interrupt(self) -> None:
        self._release(math.inf, False)

    def _release(self, until: float, on_time: bool) -> None:
        self._sleepers.sort()
        while self._sleepers and self._sleepers[0][0] <= until:
            if not (future := self._sleepers.pop(0)[3]).done():
                future.set_result(on_time)
