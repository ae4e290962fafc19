"""One run per file on a machine, by a lock that the system releases however the process ends."""

import contextlib
import errno
import hashlib
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from stirloop.base.errors import InputError

_RETRY_S = 0.02


def identity(run_file: Path) -> str:
    return hashlib.sha256(os.fsencode(run_file.resolve())).hexdigest()[:20]


@contextlib.contextmanager
def run_lock(run_file: Path, tries: int = 1) -> Iterator[None]:
    """`status` holds the lock for an instant, to learn whether it is free; a run `tries` again."""
    hold = _hold_name if sys.platform == "linux" else _hold_file
    with contextlib.ExitStack() as held:
        for _ in range(tries):
            if hold(f"stirloop-{identity(run_file)}", held):
                break
            time.sleep(_RETRY_S * (tries > 1))
        else:
            message = "is already running on this machine; see `stirloop status`, or stop that run"
            raise InputError(message, file=str(run_file))
        yield


def _hold_name(name: str, held: contextlib.ExitStack) -> bool:
    """An abstract socket name, on which nothing listens. Unlike a lock file, it is shared by all
    users, and none can leave one behind that another may not take.
    """
    try:
        held.enter_context(socket.socket(socket.AF_UNIX)).bind(f"\0{name}")
    except OSError as error:
        return error.errno != errno.EADDRINUSE and _hold_file(name, held)
    return True


def _hold_file(name: str, held: contextlib.ExitStack) -> bool:
    try:
        held.enter_context(filelock.FileLock(Path(tempfile.gettempdir(), f"{name}.lock"), 0))
    except (filelock.Timeout, PermissionError):
        return False
    return True
