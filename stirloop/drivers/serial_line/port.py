"""Serial ports and pseudo-terminals behind one blocking interface, for use in a thread."""

import contextlib
import errno
import os
import select
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import serial

from stirloop.base.files import reason
from stirloop.drivers.serial_line.settings import PSEUDO_TERMINAL, LineSettings
from stirloop.drivers.transport import LinkError

if sys.platform == "win32":
    _PORT_ERRORS = (OSError, ValueError)
else:
    import termios
    import tty

    _PORT_ERRORS = (OSError, ValueError, termios.error)

POLL_S = 0.01
_ADVICE = {
    errno.ENOENT: "there is no such port",
    errno.EACCES: "permission denied; on Linux, join the port's group (often dialout)",
    errno.EAGAIN: "another link or program is using it",
    errno.EBUSY: "another link or program is using it",
}


class Port(Protocol):
    """`read` and `write` raise LinkError when the port has gone."""

    def read(self, wait: bool = True) -> bytes:
        """What has arrived, after waiting at most POLL_S for a first byte."""
        ...

    def write(self, data: bytes) -> None: ...


@contextlib.contextmanager
def _noticing_loss() -> Iterator[None]:
    try:
        yield
    except _PORT_ERRORS as error:
        raise LinkError("the serial port has gone; is its adapter unplugged?") from error


class SerialPort:
    """Opened for this process alone, as far as the system enforces that."""

    def __init__(self, name: str, line: LineSettings, timeout: float) -> None:
        try:
            if str(Path(name).resolve()).startswith("/dev/pts/"):
                line = line.model_copy(update=PSEUDO_TERMINAL)
            self._serial = serial.Serial(
                name,
                baudrate=line.baud,
                bytesize=line.bytesize,
                parity=line.parity,
                stopbits=line.stopbits,
                rtscts=line.rtscts,
                timeout=POLL_S,
                write_timeout=timeout,
                exclusive=True,
            )
            self._check_parity(line)
        except _PORT_ERRORS as error:
            cause = _ADVICE.get(getattr(error, "errno", 0)) or reason(error)
            raise LinkError(f"cannot open {name}: {cause}") from None

    def read(self, wait: bool = True) -> bytes:
        with _noticing_loss():
            return self._serial.read(max(self._serial.in_waiting, wait))

    def write(self, data: bytes) -> None:
        with _noticing_loss(), contextlib.suppress(serial.SerialTimeoutException):
            self._serial.write(data)  # what flow control holds back shows as a missing reply

    def drop_unsent(self) -> None:
        """A command that flow control has held back must not go out later."""
        with contextlib.suppress(*_PORT_ERRORS):
            self._serial.reset_output_buffer()

    def close(self) -> None:
        if self._serial.rtscts:
            self.drop_unsent()  # or closing would wait for it
        with contextlib.suppress(*_PORT_ERRORS):
            self._serial.close()

    def _check_parity(self, line: LineSettings) -> None:
        """pyserial sends parity but never checks it, so one digit could pass for another."""
        if sys.platform != "win32" and line.parity != "N":
            attributes = termios.tcgetattr(self._serial)
            attributes[0] = attributes[0] & ~termios.IGNPAR | termios.INPCK  # errors read as NUL
            termios.tcsetattr(self._serial, termios.TCSANOW, attributes)


class PseudoTerminal:
    """The device's end of a new pair. A client opens the other end by `name`."""

    name: str
    _near: int
    _far: int

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise LinkError("Windows has no pseudo-terminals; serve on a pair of linked COM ports")
        with _noticing_loss():
            # The far end stays open too, or this one would fail between two clients.
            self._near, self._far = os.openpty()
            tty.setraw(self._far)
            os.set_blocking(self._near, False)
            self.name = os.ttyname(self._far)

    def read(self, wait: bool = True) -> bytes:
        with _noticing_loss(), contextlib.suppress(BlockingIOError):
            if select.select([self._near], [], [], POLL_S if wait else 0)[0]:
                return os.read(self._near, 4096)
        return b""

    def write(self, data: bytes) -> None:
        with _noticing_loss(), contextlib.suppress(BlockingIOError):  # nobody is listening
            os.write(self._near, data)

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)
