"""What every protocol on TCP needs of its socket."""

import asyncio
import contextlib
import os
import socket
import struct
import sys

from stirloop.base.files import reason

_LINGER = struct.Struct("HH" if sys.platform == "win32" else "ii")


def discard_on_close(transport: asyncio.BaseTransport, discard: bool = True) -> None:
    """Otherwise the system keeps sending what a closed socket held, and an old write can reach
    the plant after a newer one. `abort` empties only Python's own buffer.
    """
    with contextlib.suppress(OSError):  # the other side has hung up already
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_LINGER, _LINGER.pack(discard, 0)
        )


def cause(error: OSError) -> str:
    """asyncio puts addresses into its messages; the system's own words are plainer."""
    if isinstance(error, socket.gaierror):
        return f"the host name was not found: {reason(error)}"
    # Windows sockets have numbers that strerror does not know.
    if not error.errno or sys.platform == "win32" or getattr(error, "winerror", None):
        return reason(error)
    return os.strerror(error.errno).lower()
