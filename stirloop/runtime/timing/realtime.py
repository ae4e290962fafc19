"""Keeping the interpreter and the system out of the way of the ticks."""

import contextlib
import ctypes
import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator
from typing import Annotated

from pydantic import Field
from threadpoolctl import ThreadpoolController

from stirloop.base.files import reason
from stirloop.base.logs import log
from stirloop.base.settings import Count, Flag, Settings

# How long another thread may keep the interpreter from a tick that is due.
_SWITCH_INTERVAL_S = 2e-4
_YOUNG_OBJECTS, _OVERDUE_OBJECTS = 700, 100_000
_LOCK_CURRENT_AND_FUTURE = 3


_thread_pools = functools.cache(ThreadpoolController)


class RealtimeSettings(Settings):
    priority: Annotated[Count, Field(ge=1, le=99)] | None = None
    """Run under SCHED_FIFO at this priority."""
    cpus: list[Count] = []
    lock_memory: Flag = False


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """On matrices this small, more threads only add waiting, and change the rounding."""
    limit: contextlib.AbstractContextManager[object] = _thread_pools().limit(
        limits=1, user_api="blas"
    )
    return limit


def collect_garbage(idle: bool) -> None:
    """Call after each tick. It collects when due and no tick is under way, or when long overdue."""
    young, middle, old = gc.get_count()
    if young > (_YOUNG_OBJECTS if idle else _OVERDUE_OBJECTS):
        gc.collect(2 if old > 10 else 1 if middle > 10 else 0)


@contextlib.contextmanager
def real_time(settings: RealtimeSettings) -> Iterator[None]:
    """No automatic garbage collection, and what `settings` ask of the system."""
    with contextlib.ExitStack() as undo:
        undo.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        if gc.isenabled():
            gc.freeze()  # later collections then skip all that was loaded so far
            gc.disable()
            undo.callback(gc.enable)
            undo.callback(gc.unfreeze)
        for key, request, needs in (
            ("cpus", _pin, "Linux, and the numbers of CPUs that this process may use"),
            ("priority", _prioritise, "Linux, and root, CAP_SYS_NICE or LimitRTPRIO"),
            ("lock_memory", _lock_memory, "Linux, and root or LimitMEMLOCK=infinity"),
        ):
            if getattr(settings, key):
                try:
                    undo.callback(request(settings))
                except (OSError, AttributeError, TypeError, OverflowError) as error:
                    log.warning(f"realtime.{key} is ignored: {reason(error)}; it needs {needs}")
        yield


def _pin(settings: RealtimeSettings) -> Callable[[], None]:
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, settings.cpus)
    return lambda: os.sched_setaffinity(0, before)


def _prioritise(settings: RealtimeSettings) -> Callable[[], None]:
    policy, before = os.sched_getscheduler(0), os.sched_getparam(0)
    # Threads started later stay ordinary, or a long solve would starve the ticks.
    fifo = os.SCHED_FIFO | os.SCHED_RESET_ON_FORK
    os.sched_setscheduler(0, fifo, os.sched_param(settings.priority or 1))
    return lambda: os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, before)


def _lock_memory(settings: RealtimeSettings) -> Callable[[], None]:
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mlockall(_LOCK_CURRENT_AND_FUTURE):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return libc.munlockall
