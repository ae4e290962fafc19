import math
import subprocess
import sys
from urllib.parse import urlsplit

import pytest

from stirloop.base.errors import InputError
from stirloop.drivers.interface import Outcome
from stirloop.drivers.modbus.messages import read_request
from stirloop.drivers.modbus.tcp import TcpChannel
from stirloop.drivers.registry import parse_link
from tests.drivers.rig import INPUTS, linked, reactor, read, served, write

TCP, RTU = "modbus+tcp://127.0.0.1", "modbus+rtu://COM3"


def words(*addresses):
    return {f"x{address}": {"address": address, "type": "uint16"} for address in addresses}


@pytest.mark.parametrize(
    ("kind", "order", "value", "registers"),
    [
        ("float32", "ABCD", 123456.0, "47F1 2000"),
        ("float32", "CDAB", 123456.0, "2000 47F1"),
        ("float32", "BADC", 123456.0, "F147 0020"),
        ("float32", "DCBA", 123456.0, "0020 F147"),
        ("float64", "ABCD", math.pi, "4009 21FB 5444 2D18"),
        ("float64", "CDAB", math.pi, "2D18 5444 21FB 4009"),
        ("float64", "BADC", math.pi, "0940 FB21 4454 182D"),
        ("float64", "DCBA", math.pi, "182D 4454 FB21 0940"),
        ("int32", "CDAB", -2, "FFFE FFFF"),
        ("uint32", "ABCD", 0xF1020304, "F102 0304"),
        ("int16", "CDAB", -32768, "8000"),
        ("uint16", "BADC", 0x0102, "0201"),
        ("bool", "ABCD", 1, "0001"),
    ],
)
async def test_value_lies_in_its_registers_in_order(tcp, kind, order, value, registers):
    async with linked(tcp.url, {"F": {"address": 0, "type": kind, "order": order}}) as link:
        assert await write(link, "F", value) == (Outcome.APPLIED, "", value)
        expected = [int(word, 16) for word in registers.split()]
        assert [tcp.registers[address] for address in range(len(expected))] == expected
        assert await read(link, "F") == [value]


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("int16", 32767.6),
        ("int16", -32769),
        ("uint16", -1),
        ("uint16", 65536),
        ("int32", 2**31),
        ("uint32", 1e300),
        ("float32", 1e39),
        ("bool", 2),
    ],
)
async def test_overflow_is_refused_and_nothing_is_sent(tcp, kind, value):
    async with linked(tcp.url, {"F": {"address": 0, "type": kind}}) as link:
        written = await write(link, "F", value)
    assert written[:2] == (Outcome.REFUSED, f"the value does not fit the tag's type, {kind}")
    assert tcp.requests == []


async def test_neighbours_are_read_together_but_not_across_gaps_units_or_the_limit(peer):
    tags = words(*range(130), 131) | {"other": {"unit": 2, "address": 132, "type": "uint16"}}
    async with linked(peer.url, tags) as link:
        assert await read(link, *reversed(tags)) == [232, 231, *range(229, 99, -1)]
    assert peer.requests == [(1, 3, 0, 125), (1, 3, 125, 5), (1, 3, 131, 1), (2, 3, 132, 1)]


async def test_transaction_ids_wrap_without_reaching_zero_or_costing_a_reading(tcp):
    channel = TcpChannel("127.0.0.1", urlsplit(tcp.url).port, 5)
    await channel.open()
    for last in (64999, 65000, 65535):
        channel._transaction = last
        assert await channel.exchange(read_request(1, "holding", 0, 1), 5) == b"\x03\x02\0d"
        assert 0 < channel._transaction != last
    await channel.close()


async def test_failing_tag_does_not_take_down_its_block(peer):
    del peer.registers[2]
    tags = words(0, 1, 2, 3, 4)
    expected = [100, 101, "Modbus exception 2: illegal data address", 103, 104]
    async with linked(peer.url, tags) as link:
        assert await read(link, *tags) == expected
        peer.requests.clear()
        assert await read(link, *tags) == expected
        assert peer.requests == [(1, 3, 0, 2), (1, 3, 2, 1), (1, 3, 3, 2)]
        peer.registers[2] = 5
        assert await read(link, *tags) == [100, 101, 5, 103, 104]


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"url": "modbus+tcp://plc:70000"}, "url: should be a host and a port"),
        ({"url": "modbus+tcp://:502"}, "url: should be a host and a port"),
        ({"url": "modbus+tcp://plc..one"}, "url: should be a host and a port"),
        ({"url": "modbus+rtu://dev/ttyUSB0"}, "url: should name a port"),
        ({"url": "modbus+rtu://COM3?baud=9600"}, "url: should name a port"),
        ({"url": RTU, "bytesize": 7}, "bytesize: should be 8"),
        ({"url": RTU, "parity": "mark"}, "parity: should be 'N', 'E' or 'O'"),
        ({"url": RTU, "tags": {"T": {"address": 0, "unit": 0}}}, "T.unit: should be 1 to 247"),
        ({"baud": 9600}, "baud: unknown key"),
        ({"tags": {"T": {}}}, "tags.T.address: is required"),
        ({"tags": {"T": {"address": 65535}}}, "runs past the last address"),
        ({"tags": {"T": {"address": 0, "table": "coil", "type": "int16"}}}, "holds bits"),
        ({"tags": {"F": {"address": 0, "table": "input"}}}, "F: has to be written, but the input"),
        ({"heartbeat": {"address": 0, "table": "discrete"}}, "heartbeat: .* is read-only"),
        ({"permit": {"address": 0, "deadband": 1}}, "permit.deadband: is for inputs"),
        ({"tags": {"F": {"address": 0}, "G": {"address": 0}}}, "G.address: overlaps tags.F"),
        ({"tags": {"T": {"address": 0}, "cA": {"address": 1}}}, "next address after that is 2"),
        ({"tags": {"F": {"address": 0}}, "heartbeat": {"address": 1}}, "overlaps tags.F"),
        (
            {"tags": {"F": {"unit": 3, "address": 0, "readback": {"address": 2}}}},
            "F.readback.unit: is required",
        ),
    ],
)
def test_bad_settings_name_their_key(link, message):
    with pytest.raises(InputError, match=message):
        parse_link({"url": TCP, **link}).points("plc", INPUTS, manipulated=INPUTS)


async def test_measured_disturbance_may_lie_in_a_read_only_table_and_is_never_written():
    plant = reactor()
    async with served(TCP, {"F": {"table": "input", "address": 0}}, plant) as (_, link):
        assert await read(link, "F") == [pytest.approx(0.203068)]
        written = await write(link, "F", 0.25)
    assert written.outcome is Outcome.REFUSED
    assert "read-only" in written.reason


def test_one_address_may_serve_in_two_tables_units_or_as_its_own_readback():
    tags = {
        "F": {"address": 0, "readback": {"address": 0}},
        "G": {"address": 0, "unit": 2},
        "T": {"address": 0, "table": "input"},
    }
    assert len(parse_link({"url": TCP, "tags": tags}).points("plc", INPUTS)) == 4


def test_settings_load_no_protocol_library():
    code = (
        "import sys, stirloop.drivers.modbus.settings, stirloop.drivers.instrument.settings;"
        "sys.exit(bool({'pymodbus', 'serial'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
