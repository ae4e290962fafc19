"""Serial ports and pseudo-terminals, for use in a thread.

Their `read` and `write` block, and raise LinkError when the port has gone.
"""

import contextlib
import ctypes
import errno
import os
import re
import select
import sys
from collections.abc import Iterator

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
_MISSING, _TAKEN = "there is no such port", "another link or program is using it"
_ADVICE = {
    errno.ENOENT: _MISSING,
    errno.EACCES: "permission denied; on Linux, join the port's group (often dialout)",
    errno.EAGAIN: _TAKEN,
    errno.EBUSY: _TAKEN,
}
_WINDOWS_ADVICE = {"2": _MISSING, "5": _TAKEN}


def _why_not_opened(error: Exception) -> str:
    # On Windows pyserial keeps the system's error number only in its message.
    if found := re.fullmatch(r"could not open port .*, None, (\d+)\)", str(error)):
        return _WINDOWS_ADVICE.get(found[1]) or reason(error)
    return _ADVICE.get(getattr(error, "errno", 0)) or reason(error)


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
            # Not on Windows, where resolving a name opens the device.
            if sys.platform != "win32" and os.path.realpath(name).startswith("/dev/pts/"):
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
        except _PORT_ERRORS as error:
            raise LinkError(f"cannot open {name}: {_why_not_opened(error)}") from None
        # A driver that cannot do this still makes a usable port.
        with contextlib.suppress(*_PORT_ERRORS):
            self._mark_damaged_bytes(has_parity=line.parity != "N")

    def read(self, wait: bool = True) -> bytes:
        """What has arrived, after waiting at most POLL_S for a first byte."""
        with _noticing_loss():
            return self._serial.read(max(self._serial.in_waiting, wait))

    def write(self, data: bytes) -> bool:
        """False if flow control held it back for the whole timeout."""
        with _noticing_loss(), contextlib.suppress(serial.SerialTimeoutException):
            return self._serial.write(data) == len(data)
        return False

    def drop_unsent(self) -> None:
        """A command that flow control has held back must not go out later."""
        with contextlib.suppress(*_PORT_ERRORS):
            self._serial.reset_output_buffer()

    def close(self) -> None:
        if self._serial.rtscts:
            self.drop_unsent()  # or closing would wait for it
        with contextlib.suppress(*_PORT_ERRORS):
            self._serial.close()

    def _mark_damaged_bytes(self, has_parity: bool) -> None:
        """Make them read as NUL. pyserial hands them on, so one digit could pass for another."""
        if sys.platform != "win32":
            attributes = termios.tcgetattr(self._serial)
            attributes[0] = attributes[0] & ~(termios.IGNPAR | termios.BRKINT) | termios.INPCK
            termios.tcsetattr(self._serial, termios.TCSANOW, attributes)
        elif has_parity:
            from serial import win32

            handle, state = vars(self._serial)["_port_handle"], win32.DCB()
            if win32.GetCommState(handle, ctypes.byref(state)):
                state.fParity, state.fErrorChar, state.ErrorChar = 1, 1, b"\0"
                win32.SetCommState(handle, ctypes.byref(state))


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
