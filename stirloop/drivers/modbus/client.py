"""The Modbus client: reads in blocks, writes one by one, and keeps failures apart."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from pymodbus.constants import ExcCodes
from pymodbus.pdu.utils import unpack_bitstring

from stirloop.drivers.demotion import DemotingTransport
from stirloop.drivers.interface import APPLIED, Reading, Written, bad
from stirloop.drivers.modbus import messages
from stirloop.drivers.modbus.messages import Channel, ExceptionReplyError, Request
from stirloop.drivers.modbus.tag import BIT_TABLES, ModbusTag
from stirloop.drivers.request_errors import NoReplyError, RequestError, WrongReplyError
from stirloop.drivers.tags import Point

# These say nothing about the addresses that were asked for.
_WHOLE_UNIT_EXCEPTIONS = (ExcCodes.DEVICE_BUSY, ExcCodes.GATEWAY_PATH_UNAVIABLE)


class _Block(NamedTuple):
    request: Request
    members: list[tuple[str, ModbusTag, slice]]
    """Each tag, with its bytes in the reply."""


class ModbusClient(DemotingTransport):
    def __init__(self, channel: Channel, points: list[Point[ModbusTag]], timeout: float) -> None:
        super().__init__(timeout)
        self._channel = channel
        self._tags = {point.name: point.tag for point in points}
        self._plans: dict[tuple[str, ...], list[_Block]] = {}
        self._read_alone: set[str] = set()

    async def connect(self) -> None:
        self._plans.clear()
        self._read_alone.clear()
        await self._channel.open()

    async def close(self) -> None:
        await self._demotion.reset()
        await self._channel.close()

    def quantise(self, name: str, raw: float) -> float:
        tag = self._tags[name]
        return tag.decode(tag.encode(raw))

    async def read(self, names: tuple[str, ...]) -> list[Reading]:
        plan = self._plans.get(names)
        if plan is None:
            plan = self._plans[names] = self._plan(names)
        readings: dict[str, Reading] = {}
        silent: set[int] = set()
        for block in plan:
            if block.request.unit in silent:  # one time-out a unit is enough
                readings.update(_all_bad(block, NoReplyError()))
                continue
            try:
                readings.update(await self._read_block(block))
            except NoReplyError as error:
                silent.add(block.request.unit)
                readings.update(_all_bad(block, error))
                # Last from now on: some devices ignore a request for an address they lack.
                if order := self._plans.get(names):
                    self._plans[names] = sorted(order, key=block.__eq__)
            except RequestError as error:
                readings.update(await self._read_one_by_one(block, error))
        return [readings[name] for name in names]

    async def _write_one(self, name: str, raw: float) -> Written:
        await self._ask(messages.write_request(self._tags[name], raw))
        return APPLIED

    async def _read_block(self, block: _Block) -> dict[str, Reading]:
        data = (await self._ask(block.request))[2:]
        if block.request.table in BIT_TABLES:
            data = messages.from_registers(list(unpack_bitstring(data)))
        return {name: Reading(tag.decode(data[place])) for name, tag, place in block.members}

    async def _read_one_by_one(self, block: _Block, error: RequestError) -> dict[str, Reading]:
        """Read a refused block tag by tag, and keep the tags at fault out of blocks."""
        may_be_one_tag = isinstance(error, WrongReplyError) or (
            isinstance(error, ExceptionReplyError) and error.code not in _WHOLE_UNIT_EXCEPTIONS
        )
        readings = _all_bad(block, error)
        if len(block.members) == 1 or not may_be_one_tag:
            return readings
        at_fault = set()
        for name in list(readings):
            try:
                readings.update(await self._read_block(self._block([name])))
            except RequestError as own_error:
                readings[name] = bad(str(own_error))
                at_fault.add(name)
                if isinstance(own_error, NoReplyError):
                    break
        # If every tag can be read alone, it may be the block's length that the device refuses.
        self._read_alone.update(at_fault or readings)
        self._plans.clear()
        return readings

    async def _ask(self, request: Request) -> bytes:
        reply = await self._demotion.ask(
            request.unit, partial(self._exchange, request), partial(self._probe, request)
        )
        messages.raise_exception(reply, request)
        return reply

    async def _exchange(self, request: Request, reply_timeout: float) -> bytes:
        reply = await self._channel.exchange(request, reply_timeout)
        messages.raise_if_unit_is_missing(reply)
        return reply

    async def _probe(self, request: Request, reply_timeout: float) -> bytes:
        return await self._exchange(messages.probe_request(request), reply_timeout)

    def _plan(self, names: Iterable[str]) -> list[_Block]:
        """Blocks of tags that touch. A gap is never read, since a device may refuse that."""
        tags = self._tags
        groups: list[list[str]] = []
        for name in sorted(
            set(names), key=lambda n: (tags[n].unit, tags[n].table, tags[n].address, n)
        ):
            if groups and self._joins(groups[-1], name):
                groups[-1].append(name)
            else:
                groups.append([name])
        return [self._block(group) for group in groups]

    def _joins(self, group: list[str], name: str) -> bool:
        first, last, tag = self._tags[group[0]], self._tags[group[-1]], self._tags[name]
        most = messages.MOST_PER_REQUEST[messages.READS[tag.table].function_code]
        return (
            (tag.unit, tag.table) == (first.unit, first.table)
            and tag.address <= last.end
            and tag.end - first.address <= most
            and self._read_alone.isdisjoint((group[0], name))
        )

    def _block(self, names: list[str]) -> _Block:
        tags = [self._tags[name] for name in names]
        start, end = tags[0].address, max(tag.end for tag in tags)
        return _Block(
            messages.read_request(tags[0].unit, tags[0].table, start, end - start),
            [
                (name, tag, slice(2 * (tag.address - start), 2 * (tag.end - start)))
                for name, tag in zip(names, tags, strict=True)
            ],
        )


def _all_bad(block: _Block, error: RequestError) -> dict[str, Reading]:
    return {name: bad(str(error)) for name, _, _ in block.members}
