"""When a state was saved, told so that a clock which was set back cannot make it look fresh."""

import ctypes
import sys
import time
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from stirloop.base.errors import InputError

_CLOCK_NOT_SYNCHRONISED = 5  # TIME_ERROR of adjtimex(2)
_TIMEX_BYTES = 256


def stamp() -> dict[str, Any]:
    return {"saved_at": time.time(), "boot": _boot(), "uptime": _uptime()}


def age(saved: Mapping[str, Any]) -> float:
    """In wall seconds. Raises InputError if it cannot be known."""
    by_calendar, uptime = time.time() - saved["saved_at"], _uptime()
    if "boot" not in saved:  # the first release knew only the calendar
        rebooted = by_calendar > uptime
    elif not (rebooted := saved["boot"] != _boot() or saved["uptime"] > uptime):
        return float(max(by_calendar, uptime - saved["uptime"]))
    if rebooted and not _is_synchronised():
        raise InputError(
            "the machine has restarted and its clock is not synchronised, "
            "so the age of its state is unknown"
        )
    if by_calendar < (uptime if rebooted else 0.0):
        raise InputError("the clock has been set back, so the age of its state is unknown")
    return float(by_calendar)


def _uptime() -> float:
    """It counts on while the machine sleeps, and nobody can set it."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.monotonic()


@cache
def _boot() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""


def _is_synchronised() -> bool:
    """Only Linux tells. Other systems' machines have a clock with a battery."""
    if sys.platform != "linux":
        return True
    # With every field zero, the call only reads.
    state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    return state not in (-1, _CLOCK_NOT_SYNCHRONISED)
