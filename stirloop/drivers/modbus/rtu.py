"""Modbus over a serial line: the client's channel and the server."""

import asyncio
import struct
from collections.abc import Container
from functools import partial

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from stirloop.drivers.interface import Outcome, Written
from stirloop.drivers.modbus import messages
from stirloop.drivers.modbus.device import Device
from stirloop.drivers.modbus.messages import Request
from stirloop.drivers.request_errors import RequestError, WrongReplyError
from stirloop.drivers.serial_line.client import Exchange, SerialLine
from stirloop.drivers.serial_line.server import SerialServer
from stirloop.drivers.serial_line.settings import LineSettings
from stirloop.drivers.server import Bind

_REPLIES, _REQUESTS = DecodePDU(is_server=False), DecodePDU(is_server=True)
_FRAMER = FramerRTU(_REPLIES)
_SHORTEST_FRAME = 4
# USB adapters deliver a frame in pieces, so the standard's 3.5 characters cannot end one.
_GIVE_UP_ON_FRAME_S = 0.25


def _frame(unit: int, pdu: bytes) -> bytes:
    return _FRAMER.encode(pdu, unit, 0)


def _frame_gap(line: LineSettings) -> float:
    """The silence that the standard wants between frames: 3.5 characters, at least 1.75 ms."""
    return max(3.5 * line.character_time, 0.00175)


def _find_frame(heard: bytes, decoder: DecodePDU, units: Container[int]) -> tuple[int, int] | None:
    """Where the first whole frame of one of `units`, with a right checksum, begins and ends."""
    for begin in range(len(heard) - _SHORTEST_FRAME + 1):
        if heard[begin] not in units:
            continue
        try:
            size = decoder.calculateRtuFrameSize(heard[begin:])
        except (IndexError, KeyError, ValueError, struct.error):
            continue
        if size >= _SHORTEST_FRAME and _is_frame(heard[begin : begin + size], size):
            return begin, begin + size
    return None


def _is_frame(data: bytes, size: int) -> bool:
    return len(data) == size and _frame(data[0], data[1:-2]) == data


class RtuChannel:
    def __init__(self, port: str, settings: LineSettings, timeout: float) -> None:
        self._line = SerialLine(port, settings, timeout)
        self._settings = settings

    async def open(self) -> None:
        await self._line.open()

    async def close(self) -> None:
        await self._line.close()

    async def exchange(self, request: Request, reply_timeout: float) -> bytes:
        if self._line.echoes is None and request.pdu == request.reply_start:
            # Its acknowledgement would look like its echo. A read shows whether there is one.
            try:
                await self.exchange(messages.probe_request(request), reply_timeout)
            except RequestError as error:
                error.written = Written(Outcome.REFUSED, str(error))
                raise
        frame = _frame(request.unit, request.pdu)
        parse = partial(self._parse, request, frame)
        gap = _frame_gap(self._settings)
        return await self._line.exchange(Exchange(frame, parse, reply_timeout, gap, request.unit))

    def _parse(self, request: Request, sent: bytes, heard: bytes) -> bytes | None:
        if self._line.echoes or request.pdu != request.reply_start:
            heard = self._line.after_echo(sent, heard)
        found = _find_frame(heard, _REPLIES, [request.unit])
        if found is None:
            return None
        begin, end = found
        reply = heard[begin + 1 : end - 2]
        request.verify(request.unit, reply)
        if len(heard) - end >= _SHORTEST_FRAME:  # two replies, and at most one is right
            raise WrongReplyError
        self._line.echoes = bool(self._line.echoes)
        return reply


class RtuServer(SerialServer):
    def __init__(self, device: Device, url: str, line: LineSettings, bind: Bind) -> None:
        super().__init__(url, line, bind, _GIVE_UP_ON_FRAME_S)
        self._device = device
        self._turnaround = 0.0 if bind.private else _frame_gap(line)

    def take_request(self, heard: bytearray) -> bytes | None:
        data = bytes(heard)
        found = _find_frame(data, _REQUESTS, self._device.units)
        if found is None:
            return None
        del heard[: found[1]]
        return data[slice(*found)]

    async def answer(self, request: bytes) -> bytes:
        unit = request[0]
        if request[1] & messages.EXCEPTION_FLAG:
            return b""  # an echo of our own
        reply = await self._device.answer(unit, request[1:-2])
        await asyncio.sleep(self._turnaround)
        return _frame(unit, reply) if reply else b""
