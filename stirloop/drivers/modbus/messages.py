"""Requests, each with the only reply that it accepts.

pymodbus encodes the messages. Its client is not used: that takes short replies, acknowledgements
of other addresses and late replies for good ones, and it reconnects and logs by itself.
"""

import struct
from typing import NamedTuple, Protocol

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ModbusPDU, bit_message, register_message

from stirloop.drivers.interface import Outcome
from stirloop.drivers.modbus.tag import BIT_TABLES, ModbusTag, Table
from stirloop.drivers.request_errors import NoReplyError, RequestError, WrongReplyError

EXCEPTION_FLAG = 0x80
MOST_PER_REQUEST = {1: 2000, 2: 2000, 3: 125, 4: 125, 5: 1, 6: 1, 15: 1968, 16: 123}
"""The standard's limit on bits or registers, by function."""
READS: dict[Table, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}
_FIRST_IN_MANUALS = {"coil": 1, "discrete": 10001, "input": 30001, "holding": 40001}
# Only some exceptions prove that a write had no effect.
_EXCEPTIONS = {
    1: ("illegal function", Outcome.REFUSED),
    2: ("illegal data address", Outcome.REFUSED),
    3: ("illegal data value", Outcome.REFUSED),
    4: ("device failure", Outcome.UNKNOWN),
    5: ("still in progress", Outcome.UNKNOWN),
    6: ("device busy", Outcome.REFUSED),
    7: ("negative acknowledge", Outcome.REFUSED),
    8: ("memory parity error", Outcome.UNKNOWN),
    10: ("the gateway has no path to the unit", Outcome.REFUSED),
}


class ExceptionReplyError(RequestError):
    def __init__(self, code: int, hint: str = "") -> None:
        meaning, outcome = _EXCEPTIONS.get(code, ("not a standard code", Outcome.UNKNOWN))
        super().__init__(f"Modbus exception {code}: {meaning}{hint}", outcome)
        self.code = code


class Request(NamedTuple):
    unit: int
    table: Table
    address: int
    span: int
    pdu: bytes
    reply_start: bytes
    reply_size: int

    def verify(self, unit: int, reply: bytes) -> None:
        """Raises WrongReplyError unless this is its reply or an exception to it."""
        is_exception = len(reply) == 2 and reply[0] == self.pdu[0] | EXCEPTION_FLAG
        is_reply = len(reply) == self.reply_size and reply.startswith(self.reply_start)
        if unit != self.unit:
            raise WrongReplyError(f"the reply comes from unit {unit}, not {self.unit}")
        if not (is_reply or is_exception):
            raise WrongReplyError


class Channel(Protocol):
    """Carries one request at a time, over TCP or a serial line."""

    async def open(self) -> None: ...

    async def close(self) -> None: ...

    async def exchange(self, request: Request, reply_timeout: float) -> bytes:
        """The verified reply's PDU. Raises RequestError, or LinkError if the link is lost."""
        ...


def encode(message: ModbusPDU) -> bytes:
    return bytes([message.function_code]) + message.x_encode()


def read_request(unit: int, table: Table, address: int, count: int) -> Request:
    pdu = encode(READS[table](address=address, count=count))
    size = (count + 7) // 8 if table in BIT_TABLES else 2 * count
    return Request(unit, table, address, count, pdu, bytes([pdu[0], size]), 2 + size)


def write_request(tag: ModbusTag, raw: float) -> Request:
    registers = to_registers(tag.encode(raw))
    message: ModbusPDU
    if tag.table == "coil":
        message = bit_message.WriteSingleCoilRequest(address=tag.address, bits=[any(registers)])
    elif len(registers) == 1:
        message = register_message.WriteSingleRegisterRequest(
            address=tag.address, registers=registers
        )
    else:
        message = register_message.WriteMultipleRegistersRequest(
            address=tag.address, registers=registers
        )
    pdu = encode(message)
    # An acknowledgement repeats the function, the address, and the value or the count.
    return Request(tag.unit, tag.table, tag.address, len(registers), pdu, pdu[:5], 5)


def probe_request(request: Request) -> Request:
    """A read of the same addresses."""
    return read_request(request.unit, request.table, request.address, request.span)


def raise_exception(reply: bytes, request: Request) -> None:
    if not reply[0] & EXCEPTION_FLAG:
        return
    hint, offset = "", request.address - _FIRST_IN_MANUALS[request.table]
    if reply[1] == ExcCodes.ILLEGAL_ADDRESS and request.address > 9999 > offset >= 0:
        hint = f"; a manual's {request.address} is address = {offset}"
    raise ExceptionReplyError(reply[1], hint)


def raise_if_unit_is_missing(reply: bytes) -> None:
    if reply[0] & EXCEPTION_FLAG and reply[1] == ExcCodes.GATEWAY_NO_RESPONSE:
        raise NoReplyError


def to_registers(data: bytes) -> tuple[int, ...]:
    return struct.unpack(f">{len(data) // 2}H", data)


def from_registers(registers: list[int]) -> bytes:
    return struct.pack(f">{len(registers)}H", *registers)
