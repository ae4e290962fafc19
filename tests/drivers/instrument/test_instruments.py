"""Our client against scripted instruments on a pseudo-terminal, and against the emulator."""

import asyncio

import pytest

from stirloop.drivers.interface import Demand, Outcome
from tests.drivers.rig import linked, reactor, read, served, until_good, write
from tests.drivers.terminal import Terminal

SHORT = "0.5 s"
MISMATCH = "the reply does not match the request"
IGNORED = "the instrument ignored or limited the value"
IKA = {
    "T": {"query": "IN_PV_1"},
    "cA": {"query": "IN_PV_2"},
    "F": {"query": "IN_SP_1", "command": "OUT_SP_1 {value:.1f}"},
}
JULABO = {
    "T": {"query": "in_pv_00"},
    "cA": {"query": "in_pv_02"},
    "F": {"query": "in_sp_00", "command": "out_sp_00 {value:.2f}"},
}
HUBER = {
    "T": {"query": "{M01****", "scale": 0.01, "offset": 273.15},
    "cA": {"query": "{M07****", "scale": 0.01},
    "F": {"query": "{M00****", "command": "{M00{value:04X}", "scale": 0.01},
}
DIALECTS = {
    "ika": (IKA, {"profile": "ika"}),
    "julabo": (JULABO, {"profile": "julabo"}),
    "huber": (HUBER, {"profile": "huber"}),
    "own": (IKA, {"parity": "even", "terminator": ";", "confirm": True}),
}
dialects = pytest.mark.parametrize(("tags", "keys"), DIALECTS.values(), ids=DIALECTS)


class Instrument:
    """Answers each request, terminator included, from `replies`."""

    def __init__(self, path):
        self.replies, self.heard, self.times, self.echoes = {}, [], [], False
        self.terminal = Terminal(path, self._hear)
        self.url = f"serial://{path}"

    def _hear(self, data):
        for request in data.splitlines(keepends=True):
            self.heard.append(request)
            self.times.append(asyncio.get_running_loop().time())
            reply = self.replies.get(request, b"")
            self.terminal.send(request * self.echoes + (reply() if callable(reply) else reply))


@pytest.fixture
async def device(tmp_path):
    instrument = Instrument(tmp_path / "ttyUSB0")
    yield instrument
    instrument.terminal.unplug()


@pytest.mark.parametrize("ending", [b"\r\n", b" \r \n"])
async def test_ika_set_is_rounded_and_read_back(device, ending):
    device.replies = {b"IN_PV_1\r\n": b"-2.5 1" + ending, b"IN_SP_1\r\n": b"50.0 1" + ending}
    async with linked(device.url, IKA, profile="ika") as link:
        assert await read(link, "T") == [-2.5]
        assert await write(link, "F", 50.04) == (Outcome.APPLIED, "", 50)
        assert device.heard[1:] == [b"OUT_SP_1 50.0\r\n", b"IN_SP_1\r\n"]


async def test_julabo_set_that_is_ignored_is_refused_after_a_pause(device):
    device.replies = {b"in_sp_00\r": b"20.00\r\n"}
    async with linked(device.url, JULABO, profile="julabo") as link:
        start = asyncio.get_running_loop().time()
        assert (await write(link, "F", 50))[:2] == (Outcome.REFUSED, IGNORED)
    assert device.heard == [b"out_sp_00 50.00\r", b"in_sp_00\r"]
    assert device.times[1] - start >= 0.25


async def test_huber_speaks_signed_hex_and_reports_limiting_and_fault_values(device):
    device.replies = {
        b"{M00F830\r\n": b"{S00F830\r\n",
        b"{M002710\r\n": b"{S001F40\r\n",
        b"{M00****\r\n": b"{S00FFCE\r\n",
        b"{M01****\r\n": b"{S017FFF\r\n",
        b"{M07****\r\n": b"{S07C504\r\n",
    }
    async with linked(device.url, HUBER, profile="huber") as link:
        assert await write(link, "F", -20) == (Outcome.APPLIED, "", -20)
        assert (await write(link, "F", 100))[:2] == (Outcome.REFUSED, IGNORED)
        assert (await write(link, "F", 400)).outcome is Outcome.REFUSED
        assert len(device.heard) == 2
        assert await read(link, "F", "T", "cA") == [
            -0.5,
            "the instrument reports a fault value ({S017FFF)",
            "the instrument reports a fault value ({S07C504)",
        ]


async def test_partial_line_is_no_reading_and_nor_is_its_tail(device):
    device.replies = {b"in_pv_00\r": b"25.", b"in_pv_02\r": b"3\r\n70.0\r\n"}
    async with linked(device.url, JULABO, SHORT, profile="julabo", quiet_time="50 ms") as link:
        assert await read(link, "T", "cA") == ["no reply", MISMATCH]


@pytest.mark.parametrize("when", ["in the quiet time", "after the next query"])
async def test_late_reply_never_reaches_another_tag(device, when):
    def old_then_new():
        device.replies[b"in_pv_02\r"] = b"70.0\r\n"
        asyncio.get_running_loop().call_later(0.02, device.terminal.send, b"70.0\r\n")
        return b"25.3\r\n"

    device.replies = {b"in_pv_02\r": old_then_new}
    async with linked(device.url, JULABO, SHORT, profile="julabo", quiet_time="1 s") as link:
        assert await read(link, "T") == ["no reply"]
        if when == "in the quiet time":
            device.terminal.send(old_then_new())
        assert await until_good(link, "cA") == [70]


@pytest.mark.parametrize("reply", [b"25.3 2", b"25.3", b"2\x005.3 1", b"25,3 1", b"nan 1"])
async def test_foreign_or_garbled_reply_is_bad(device, reply):
    device.replies = {b"IN_PV_1\r\n": reply + b"\r\n"}
    async with linked(device.url, IKA, profile="ika") as link:
        assert await read(link, "T") == [MISMATCH]


@pytest.mark.parametrize("echo", [True, False], ids=["declared", "undeclared"])
async def test_echo_is_passed_over(device, echo):
    device.echoes, device.replies = True, {b"IN_SP_1\r\n": b"50.0 1\r\n"}
    async with linked(device.url, IKA, profile="ika", echo=echo, quiet_time="50 ms") as link:
        for _ in range(2):
            assert (await write(link, "F", 50)).outcome is Outcome.APPLIED
            assert await read(link, "F") == [50]


async def test_echo_is_not_taken_for_a_reply_that_repeats_the_command(device):
    keys = {"set_reply": "OUT_SP_1 {value}", "quiet_time": "50 ms"}
    device.echoes = True
    async with linked(device.url, IKA, SHORT, **keys) as link:
        assert (await write(link, "F", 50))[:2] == (Outcome.UNKNOWN, "no reply")
    device.echoes = False
    device.replies = {b"IN_SP_1\r\n": b"20\r\n", b"OUT_SP_1 50.0\r\n": b"OUT_SP_1 50.0\r\n"}
    async with linked(device.url, IKA, **keys) as link:
        assert await read(link, "F") == [20]
        assert (await write(link, "F", 50)).outcome is Outcome.APPLIED


async def test_unanswered_set_to_a_dead_instrument_is_unknown(device):
    async with linked(device.url, IKA, SHORT) as link:
        written = await write(link, "F", 50)
    assert written[:2] == (Outcome.UNKNOWN, "sent, but not confirmed: no reply")
    assert device.heard.count(b"OUT_SP_1 50.0\r\n") == 1


async def test_query_that_is_ignored_stops_stalling_the_others(device):
    device.replies = {b"IN_PV_2\r\n": b"7 2\r\n"}
    async with linked(device.url, IKA, SHORT, quiet_time="50 ms") as link:
        for _ in range(20):
            assert await read(link, "T", "cA") == ["no reply", 7]
        assert device.heard.count(b"IN_PV_1\r\n") < 8
        device.replies[b"IN_PV_1\r\n"] = b"25 1\r\n"
        assert await until_good(link, "T", "cA") == [25, 7]


async def test_usb_adapter_that_disappears_mid_request_loses_the_link_and_comes_back(device):
    device.replies = {b"IN_PV_1\r\n": lambda: device.terminal.unplug() or b""}
    async with linked(device.url, IKA, "2 s", profile="ika", quiet_time="50 ms") as link:
        assert await read(link, "T") == ["link plc is down"]
        device.replies = {b"IN_PV_1\r\n": b"25.3 1\r\n"}
        device.terminal.plug()
        assert await until_good(link, "T") == [25.3]


async def test_input_without_a_command_is_only_read(device):
    device.replies = {b"IN_SP_1\r\n": b"20 1\r\n"}
    async with linked(device.url, {"F": {"query": "IN_SP_1"}}) as link:
        reading, problem = (await link.probe())["tags.F"]
        assert reading.value == 20
        assert "has no command" in problem
        assert (await write(link, "F", 1)).outcome is Outcome.REFUSED


@dialects
async def test_emulator_serves_the_plant(tags, keys):
    plant = reactor(actuators={"F": {"lag": "10 s"}})
    async with served("serial://COM3", tags, plant, **keys) as (_, link):
        assert await read(link, "T", "cA") == pytest.approx([332, 4.298], abs=0.005)
        assert await write(link, "F", 0.5) == (Outcome.APPLIED, "", 0.5)
        assert plant.commands["F"] == 0.5


@dialects
async def test_emulator_shows_bad_readings_and_refusals(tags, keys):
    plant = reactor({"kind": "bad", "signal": "T"}, {"kind": "refuse"})
    async with served("serial://COM3", tags, plant, quiet_time="20 ms", **keys) as (_, link):
        temperature, concentration = await read(link, "T", "cA")
        assert isinstance(temperature, str)
        assert concentration == pytest.approx(4.298, abs=0.005)
        assert (await write(link, "F", 0.5))[:2] == (Outcome.REFUSED, IGNORED)


@dialects
async def test_emulator_can_leave_a_set_unacknowledged(tags, keys):
    plant = reactor({"kind": "unacknowledged"})
    async with served("serial://COM3", tags, plant, SHORT, **keys) as (_, link):
        assert (await write(link, "F", 0.5)).outcome is Outcome.UNKNOWN
        assert await until_good(link, "F") == [0.5]


async def test_watchdog_command_is_a_heartbeat_and_a_readback_stands_in_for_a_query():
    plant = reactor(watchdog={"timeout": "20 s"})
    tags = {"F": {"command": "OUT_SP_1 {value:.3f}", "readback": {"query": "IN_PV_4"}}}
    keys = {"profile": "ika", "heartbeat": {"command": "OUT_WD1@20", "set_reply": "{value}"}}
    async with served("serial://COM3", tags, plant, **keys) as (_, link):
        for now in (0, 15, 30):
            plant.advance_to(now)
            assert not plant.is_shed
            (written,) = await link.write([Demand("F", 0.125)], now, beat=True)
            assert written.outcome is Outcome.APPLIED
        assert await read(link, "F") == [0.125]
        assert not any(reading.reason for reading, _ in (await link.probe()).values())
        plant.advance_to(51)
        assert plant.is_shed
