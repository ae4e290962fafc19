"""What pyserial leaves to us, on a pseudo-terminal and on a stand-in for Windows."""

import asyncio
import ctypes
import importlib
import select
import sys
import time
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest
import serial

from stirloop.drivers.request_errors import NoReplyError, RequestError
from stirloop.drivers.serial_line import port
from stirloop.drivers.serial_line.client import Exchange, SerialLine
from stirloop.drivers.serial_line.settings import LineSettings
from stirloop.drivers.transport import LinkError
from tests.drivers.terminal import Terminal

termios = pytest.importorskip("termios")


@pytest.fixture
async def terminal(tmp_path):
    heard = asyncio.Queue()
    terminal = Terminal(tmp_path / "ttyUSB0", heard.put_nowait)
    terminal.heard = heard
    yield terminal
    terminal.unplug()


@pytest.fixture
async def line(terminal):
    line = SerialLine(str(terminal.path), LineSettings.parse({"quiet_time": "20 ms"}), 20)
    await line.open()
    yield line
    await line.close()


def query(text, reply_timeout):
    return Exchange(text, lambda heard: heard if heard.endswith(b"\n") else None, reply_timeout)


def command(text, pause=0.0):
    return Exchange(text, lambda heard: True, 20, pause)


async def test_request_that_was_answered_late_is_not_given_up_early_again(terminal, line):
    with pytest.raises(NoReplyError):
        await line.exchange(query(b"T?", 0.01))
    await terminal.heard.get()
    terminal.send(b"25\n")
    select.select([terminal.client_end], [], [], 20)
    trial = asyncio.create_task(line.exchange(query(b"T?", 0.01)))
    other = asyncio.create_task(line.exchange(query(b"cA?", 20)))
    await terminal.heard.get()
    await asyncio.sleep(0.1)
    terminal.send(b"26\n")
    assert await trial == b"26\n"
    await terminal.heard.get()
    terminal.send(b"7\n")
    assert await other == b"7\n"


async def test_pause_after_a_command_begins_when_it_has_left_the_port(line):
    start = time.perf_counter()
    await line.exchange(command(b"x" * 96, pause=0.01))
    await line.exchange(command(b"y"))
    assert time.perf_counter() - start >= 96 * 10 / 9600 + 0.01


async def test_command_that_flow_control_held_back_is_not_taken_for_sent(terminal):
    line = SerialLine(str(terminal.path), LineSettings(), 0.05)
    await line.open()
    termios.tcflow(terminal.client_end, termios.TCOOFF)
    asyncio.get_running_loop().call_soon(time.sleep, 0.2)  # the port gives up before the caller
    with pytest.raises(RequestError):
        await line.exchange(command(b"OUT_SP_1 50.0\r\n"))
    await line.close()


async def test_damaged_bytes_and_breaks_are_marked_whatever_the_last_user_left(terminal):
    attributes = termios.tcgetattr(terminal.client_end)
    attributes[0] |= termios.IGNPAR | termios.BRKINT
    termios.tcsetattr(terminal.client_end, termios.TCSANOW, attributes)
    port.SerialPort(str(terminal.path), LineSettings(), 1).close()
    flags = termios.IGNPAR | termios.IGNBRK | termios.BRKINT | termios.PARMRK | termios.INPCK
    assert termios.tcgetattr(terminal.client_end)[0] & flags == termios.INPCK


@pytest.fixture
def kernel32(monkeypatch):
    """pyserial's own Windows code runs, and calls this in place of the system."""
    kernel32 = MagicMock()
    kernel32.CreateEventW.return_value = 1
    monkeypatch.setattr(ctypes, "WinDLL", lambda name: kernel32, raising=False)
    monkeypatch.setattr(serial, "Serial", importlib.import_module("serial.serialwin32").Serial)
    monkeypatch.setattr(port, "sys", SimpleNamespace(platform="win32"))
    yield kernel32
    for name in ("win32", "serialwin32"):
        del sys.modules[f"serial.{name}"], vars(serial)[name]


def test_windows_opens_com10_marks_parity_errors_and_notices_an_unplugged_adapter(
    kernel32, monkeypatch
):
    opened = port.SerialPort("COM10", LineSettings.parse({"bytesize": 7, "parity": "E"}), 1)
    assert kernel32.CreateFileW.call_args.args[0] == r"\\.\COM10"
    state = kernel32.SetCommState.call_args.args[1]._obj
    assert (state.fParity, state.fErrorChar, state.ErrorChar) == (1, 1, b"\0")
    kernel32.ClearCommError.return_value = 0
    monkeypatch.setattr(ctypes, "WinError", OSError, raising=False)
    with pytest.raises(LinkError, match="unplugged"):
        opened.read()
    opened.close()


@pytest.mark.parametrize(
    ("number", "cause"), [(2, "no such port"), (5, "is using it"), (31, "in its own words")]
)
def test_windows_names_why_a_port_does_not_open(kernel32, monkeypatch, number, cause):
    kernel32.CreateFileW.return_value = serial.win32.INVALID_HANDLE_VALUE
    error = OSError(13, "in its own words", None, number)
    monkeypatch.setattr(ctypes, "WinError", lambda: error, raising=False)
    with pytest.raises(LinkError, match=f"cannot open COM3: .*{cause}"):
        port.SerialPort("COM3", LineSettings(), 1)
