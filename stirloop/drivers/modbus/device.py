"""The simulated plant as Modbus units: a request's PDU in, the reply's PDU out."""

import math
import struct

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.utils import pack_bitstring

from stirloop.base.errors import Problems
from stirloop.base.logs import log
from stirloop.drivers.interface import Outcome, Quality
from stirloop.drivers.modbus import messages
from stirloop.drivers.modbus.messages import EXCEPTION_FLAG, MOST_PER_REQUEST, ExceptionReplyError
from stirloop.drivers.modbus.tag import BIT_TABLES, ModbusPoint, Table, overlaps
from stirloop.drivers.server import ProcessImage

_READ_TABLES = {message.function_code: table for table, message in messages.READS.items()}
_WRITE_TABLES: dict[int, Table] = {5: "coil", 15: "coil", 6: "holding", 16: "holding"}
# On TCP these mean the device at the address itself, rather than one behind it.
_OWN_UNITS = (0, 255)


class Device:
    def __init__(self, points: list[ModbusPoint], image: ProcessImage) -> None:
        problems = Problems()
        for first, second in overlaps(points):
            if first.signal != second.signal:
                problems.add(second.key, f"cannot be served at the same address as {first.key}")
        problems.raise_any()
        self.units = {point.tag.unit for point in points}
        self._image = image
        self._overflowed: set[str] = set()
        self._decoder = DecodePDU(is_server=True)
        # A readback at its input's own address comes later, and so is what is read there.
        self._readable = {
            (point.tag.unit, point.tag.table, address): point
            for point in points
            for address in range(point.tag.address, point.tag.end)
        }
        self._writable = {
            (point.tag.unit, point.tag.table, point.tag.address): point
            for point in points
            if point.writable
        }

    async def answer(self, unit: int, pdu: bytes) -> bytes:
        """Empty if no reply is to be sent."""
        await self._image.begin_request()
        if self._image.is_dropped:
            return b""
        function = pdu[0]
        if unit in _OWN_UNITS and len(self.units) == 1:
            (unit,) = self.units
        try:
            if unit not in self.units:
                raise ExceptionReplyError(ExcCodes.GATEWAY_NO_RESPONSE)
            request = self._decode(pdu)
            if table := _READ_TABLES.get(function):
                data = self._read(unit, table, request.address, request.count)
                return bytes([function, len(data)]) + data
            outcome = self._write(unit, _WRITE_TABLES[function], request.address, _values(request))
        except ExceptionReplyError as error:
            return bytes([function | EXCEPTION_FLAG, error.code])
        return pdu[:5] if outcome is Outcome.APPLIED else b""

    def _decode(self, pdu: bytes) -> ModbusPDU:
        function = pdu[0]
        if function not in MOST_PER_REQUEST:
            raise ExceptionReplyError(ExcCodes.ILLEGAL_FUNCTION)
        try:
            request = self._decoder.decode(pdu)
            count = request.count if function in _READ_TABLES else len(_values(request))
            # The decoder is lenient, so a request must also survive being encoded again.
            is_sound = messages.encode(request) == pdu and request.count in (0, count)
            if is_sound and 1 <= count <= MOST_PER_REQUEST[function]:
                return request
        except (ModbusException, ValueError, struct.error):
            pass
        raise ExceptionReplyError(ExcCodes.ILLEGAL_VALUE)

    def _read(self, unit: int, table: Table, address: int, count: int) -> bytes:
        data, end = b"", address + count
        while address < end:
            point = self._readable.get((unit, table, address))
            if point is None:
                raise ExceptionReplyError(ExcCodes.ILLEGAL_ADDRESS)
            tag = point.tag
            is_whole = address == tag.address and tag.end <= end
            data += self._encode(point, is_whole)[2 * (address - tag.address) :]
            address = tag.end
        data = data[: 2 * count]
        if table in BIT_TABLES:
            return pack_bitstring([bool(bit) for bit in messages.to_registers(data)])
        return data

    def _encode(self, point: ModbusPoint, is_whole: bool) -> bytes:
        """Modbus has no quality, so what is not good is NaN, or else an exception."""
        reading = self._image.read(point)
        try:
            if reading.quality is Quality.GOOD:
                return point.tag.encode(reading.value)
        except OverflowError as error:
            if point.name not in self._overflowed:  # Modbus cannot tell the client why
                self._overflowed.add(point.name)
                log.warning(f"{point.key} is served as bad at a raw {reading.value:.6g}: {error}")
        if point.tag.is_float and is_whole:
            return point.tag.encode(math.nan)
        raise ExceptionReplyError(ExcCodes.DEVICE_FAILURE)

    def _write(self, unit: int, table: Table, address: int, registers: list[int]) -> Outcome:
        values = []
        while registers:
            point = self._writable.get((unit, table, address))
            if point is None or point.tag.end - address > len(registers):
                raise ExceptionReplyError(ExcCodes.ILLEGAL_ADDRESS)
            size = point.tag.end - address
            values.append((point, point.tag.decode(messages.from_registers(registers[:size]))))
            address, registers = point.tag.end, registers[size:]
        if not all(math.isfinite(raw) for _, raw in values):
            raise ExceptionReplyError(ExcCodes.ILLEGAL_VALUE)
        outcomes = {self._image.write(point, raw) for point, raw in values}
        if outcomes == {Outcome.REFUSED}:
            raise ExceptionReplyError(ExcCodes.ILLEGAL_VALUE)
        if Outcome.REFUSED in outcomes:  # the other codes would claim that nothing was written
            raise ExceptionReplyError(ExcCodes.DEVICE_FAILURE)
        return max(outcomes)


def _values(request: ModbusPDU) -> list[int]:
    return [*request.registers, *request.bits]
