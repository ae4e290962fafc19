import math
import socket
import struct
from urllib.parse import urlsplit

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import AsyncModbusTcpClient
from structlog.testing import capture_logs

from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.drivers.interface import Outcome
from stirloop.drivers.modbus.device import Device
from stirloop.drivers.registry import parse_link
from stirloop.drivers.server import Bind
from tests.drivers.rig import (
    INPUTS,
    image_of,
    linked,
    reactor,
    read,
    served,
    serving,
    until_good,
    write,
)

TCP, RTU = "modbus+tcp://127.0.0.1:502", "modbus+rtu://COM3"
both = pytest.mark.parametrize("url", [TCP, RTU], ids=["tcp", "rtu"])
TAGS = {
    "T": {"address": 0, "type": "float64"},
    "cA": {"address": 4, "type": "int16", "scale": 0.001},
    "F": {"address": 5, "order": "CDAB"},
}


@both
async def test_link_reads_and_writes_the_served_plant(url):
    plant = reactor(watchdog={"timeout": "1 s"})
    special = {
        "heartbeat": {"unit": 2, "table": "coil", "address": 0},
        "permit": {"table": "discrete", "address": 0},
    }
    async with served(url, TAGS, plant, **special) as (_, link):
        assert await read(link, "T", "cA", "plc.permit") == [332, pytest.approx(4.298), 1]
        assert await write(link, "F", 0.25, beat=True) == (Outcome.APPLIED, "", 0.25)
        assert plant.commands["F"] == 0.25
        plant.advance_to(60)  # the beat armed the watchdog
        assert await read(link, "T", "F", "plc.permit") == [plant.measure("T"), 0.25, 0]


@both
@pytest.mark.parametrize("kind", ["bad", "uncertain"])
@pytest.mark.parametrize(
    ("signal", "reason"),
    [("T", "not a finite number"), ("cA", "Modbus exception 4: device failure")],
)
async def test_reading_that_is_not_good_is_never_served_as_a_number(url, kind, signal, reason):
    plant = reactor({"kind": kind, "signal": signal})
    async with served(url, TAGS, plant) as (_, link):
        values = dict(zip(TAGS, await read(link, *TAGS), strict=True))
        assert values.pop(signal) == reason
        assert values == pytest.approx({name: plant.measure(name) for name in values}, rel=1e-4)


async def test_overflowing_reading_is_not_wrapped():
    tags = {"T": {"address": 0, "type": "int16", "scale": 0.01}}
    async with served(TCP, tags, reactor()) as (_, link):
        assert await read(link, "T") == ["Modbus exception 4: device failure"]


@both
async def test_refused_write_is_reported_as_refused(url):
    plant = reactor({"kind": "refuse"})
    async with served(url, TAGS, plant) as (_, link):
        assert (await write(link, "F", 0.25)).outcome is Outcome.REFUSED
        assert plant.commands["F"] != 0.25


@both
async def test_unacknowledged_write_gets_no_reply(url):
    plant = reactor({"kind": "unacknowledged"})
    async with served(url, TAGS, plant, "0.4 s") as (_, link):
        assert (await write(link, "F", 0.25))[:2] == (Outcome.UNKNOWN, "no reply")
        assert await until_good(link, "F") == [0.25]


@both
async def test_stopped_server_is_silent_and_restarts_at_the_same_address(url):
    plant = reactor()
    async with served(url, TAGS, plant, "0.3 s") as (server, link):
        address = server.url
        await until_good(link, "T")
        await server.stop()
        assert (await write(link, "F", 0.25)).outcome is not Outcome.APPLIED
        await server.start()
        assert await until_good(link, "T") == [332]
        assert server.url == address
        assert plant.commands["F"] != 0.25


async def test_server_guards_its_tables_against_another_client():
    plant = reactor()
    async with served(TCP, TAGS, plant) as (server, _):
        client = AsyncModbusTcpClient("127.0.0.1", port=urlsplit(server.url).port, retries=0)
        async with client:
            nan = list(struct.unpack(">2H", struct.pack(">f", math.nan)))[::-1]
            replies = [
                await client.read_input_registers(0, count=4),  # another table
                await client.read_holding_registers(5, count=3),  # past the last tag
                await client.write_register(4, 1),  # an output
                await client.write_register(5, 1),  # half of an input
                await client.write_registers(6, [1, 1]),
                await client.write_registers(5, [0, 0, 0]),  # an input and more
                await client.write_registers(5, nan),
                await client.read_holding_registers(0, device_id=9),
                await client.mask_write_register(address=5),
            ]
    assert [reply.exception_code for reply in replies] == [2, 2, 2, 2, 2, 2, 3, 11, 1]
    assert plant.commands["F"] == 0.203068


@pytest.fixture(scope="module")
def device():
    points = parse_link({"url": TCP, "tags": TAGS}).points("plc", INPUTS)
    return Device(points, image_of(reactor()))


@given(
    function=st.sampled_from([1, 3, 5, 6, 15, 16, 43, 131]),
    count=st.sampled_from([0, 1, 2, 3, 126, 200, 65535]),
    rest=st.binary(max_size=8),
    cut=st.integers(1, 14),
)
async def test_malformed_request_gets_a_reply_to_its_function(device, function, count, rest, cut):
    reply = await device.answer(1, (struct.pack(">BHH", function, 5, count) + rest)[:cut])
    assert reply[0] | 0x80 == function | 0x80


async def test_write_whose_count_disagrees_with_its_data_is_refused(device):
    for request in (
        "10 0005 0002 04 0000",
        "10 0005 0001 02 0000 3e80",
        "10 0005 0000 00 00003e80",
    ):
        assert await device.answer(1, bytes.fromhex(request)) == b"\x90\x03"


@pytest.mark.parametrize("unit", [0, 255])
async def test_only_unit_also_answers_as_the_device_itself(device, unit):
    assert await device.answer(unit, bytes.fromhex("03 0004 0001")) == struct.pack(
        ">BBh", 3, 2, 4298
    )


async def test_taken_port_is_an_input_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"modbus+tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match=r"url: cannot listen on 127\.0\.0\.1:\d+: .*in use"):
            async with serving(parse_link({"url": url, "tags": TAGS}), reactor(), Bind()):
                pass


async def test_unknown_host_is_reported_in_the_resolvers_words(monkeypatch):
    def as_on_windows(*arguments):
        raise socket.gaierror(11001, "getaddrinfo failed")

    monkeypatch.setattr(socket, "getaddrinfo", as_on_windows)
    with pytest.raises(PlantUnreachableError, match="was not found: getaddrinfo failed"):
        async with linked("modbus+tcp://localhost:1", TAGS):
            pass


async def test_unreachable_device_names_the_cause(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for url, cause in (
            (f"modbus+tcp://127.0.0.1:{unused.getsockname()[1]}", "connection refused"),
            (f"modbus+rtu://{tmp_path}/ttyUSB0", "there is no such port"),
        ):
            with pytest.raises(PlantUnreachableError, match=cause):
                async with linked(url, TAGS):
                    pass


async def test_a_manuals_register_number_and_a_value_too_large_for_its_type_are_named():
    tags = {"T": {"address": 10, "type": "int16", "scale": 0.01}}
    async with served(TCP, tags, reactor()) as (server, link):
        with capture_logs() as logs:
            assert await read(link, "T") == await read(link, "T")
        async with linked(server.url, {"T": {"address": 40011}}) as mistaken:
            (reason,) = await read(mistaken, "T")
    (overflow,) = [log["event"] for log in logs if "served as bad" in log["event"]]
    assert "33200" in overflow and "int16" in overflow
    assert reason.endswith("a manual's 40011 is address = 10")
