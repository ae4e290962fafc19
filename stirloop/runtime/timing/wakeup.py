"""Waking the event loop at an absolute time, as precisely as the system allows."""

import asyncio
import contextlib
import ctypes
import os
import sys
import time
from collections.abc import Callable
from typing import Protocol

_CLOCK_MONOTONIC, _ABSOLUTE = 1, 1


class Waker(Protocol):
    early: float
    """Seconds by which to wake ahead of a deadline; the caller spins through the rest."""

    def arm(self, moment: float) -> None:
        """Call back at this value of time.perf_counter(), in place of any earlier request."""

    def close(self) -> None: ...


class PortableWaker:
    """The event loop's own timer, which rounds up to a millisecond or worse."""

    early = 1.5e-3

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._handle: asyncio.TimerHandle | None = None

    def arm(self, moment: float) -> None:
        self.close()
        delay = moment - time.perf_counter()
        self._handle = asyncio.get_running_loop().call_later(delay, self._callback)

    def close(self) -> None:
        if self._handle:
            self._handle.cancel()


class TimerfdWaker:
    """A Linux timerfd on the clock behind time.perf_counter(), watched by the event loop."""

    early = 400e-6

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._libc = ctypes.PyDLL(None, use_errno=True)  # PyDLL keeps the GIL through the call
        self._descriptor = self._libc.timerfd_create(_CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._descriptor < 0:
            raise OSError(ctypes.get_errno(), "timerfd_create")
        self._setting = (ctypes.c_long * 4)()
        asyncio.get_running_loop().add_reader(self._descriptor, self._fire)

    def arm(self, moment: float) -> None:
        self._setting[2], self._setting[3] = divmod(int(moment * 1e9), 10**9)
        if self._libc.timerfd_settime(self._descriptor, _ABSOLUTE, self._setting, None):
            raise OSError(ctypes.get_errno(), "timerfd_settime")

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._descriptor)
        os.close(self._descriptor)

    def _fire(self) -> None:
        with contextlib.suppress(BlockingIOError):  # it was set again since it expired
            os.read(self._descriptor, 8)
        self._callback()


def best_waker(callback: Callable[[], None]) -> Waker:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            return TimerfdWaker(callback)
    return PortableWaker(callback)
