"""Our client against devices that misbehave as real ones have been reported to."""

import asyncio
import logging
import socket
import time

import pytest

from stirloop.base.errors import PlantUnreachableError
from stirloop.drivers.interface import Outcome
from tests.drivers.modbus.peers import Hold, ignore, rtu_frame
from tests.drivers.rig import linked, read, until_good, write

SHORT = "0.5 s"
MISMATCH = "the reply does not match the request"
TAGS = {
    "A": {"address": 0, "type": "uint16"},
    "B": {"address": 50, "type": "uint16"},
    "wide": {"address": 60, "type": "uint32"},
    "F": {"address": 10, "type": "uint16"},
    "G": {"address": 20, "type": "uint16"},
}


async def never_wrong(link, expected):
    """Read back to back until three rounds are good. No round may hold another value."""
    good = 0
    async with asyncio.timeout(20):
        while good < 3:
            values = {name: (await read(link, name))[0] for name in expected}
            assert all(isinstance(v, str) or v == expected[n] for n, v in values.items()), values
            good += values == expected


async def test_gateway_that_repeats_its_last_value_goes_stale(peer):
    async with linked(peer.url, {"A": {**TAGS["A"], "stale_after": "30 s"}}) as link:
        reasons = [(await link.read(("A",), now))[0].reason for now in (0, 20, 40)]
        assert reasons == ["", "", "stale: unchanged for 30 s"]
        peer.registers[0] = 7
        assert (await link.read(("A",), 60))[0].value == 7


@pytest.mark.parametrize("transaction", [None, b"\0\0"], ids=["own id", "id always 0"])
async def test_tcp_reply_after_a_time_out_is_not_taken_for_another_range(tcp, transaction):
    tcp.transaction = transaction
    tcp.tricks = [late := Hold(), late.then_answer]
    async with linked(tcp.url, TAGS, SHORT) as link:
        assert await read(link, "A") == ["no reply"]
        assert await until_good(link, "B") == [150]
        assert tcp.connections > 1


@pytest.mark.parametrize("transaction", [None, b"\0\0"], ids=["own id", "id always 0"])
async def test_tcp_reply_to_a_cancelled_request_is_not_taken_for_another_range(tcp, transaction):
    tcp.transaction = transaction
    tcp.tricks = [late := Hold(), late.then_answer]
    async with linked(tcp.url, TAGS) as link:
        reading = asyncio.create_task(read(link, "A"))
        await late.asked.wait()
        reading.cancel()
        assert await read(link, "B") == [150]


async def test_tcp_reply_with_a_foreign_transaction_id_is_bad(tcp):
    tcp.transaction = b"\x77\x77"
    async with linked(tcp.url, TAGS) as link:
        assert await read(link, "A") == [MISMATCH]


async def test_tcp_reply_in_pieces_is_read(tcp):
    def dribble(reply, send):
        for count, byte in enumerate(b"\0\x01\0\0\0\x05\x01" + reply):
            asyncio.get_running_loop().call_later(0.002 * count, tcp.send_raw, bytes([byte]))

    tcp.tricks = [dribble]
    async with linked(tcp.url, TAGS) as link:
        assert await read(link, "A") == [100]


async def test_tcp_connection_of_a_lost_write_is_reset_so_that_it_is_not_delivered_later():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"modbus+tcp://127.0.0.1:{listener.getsockname()[1]}"
        async with linked(url, TAGS) as link:
            writing = asyncio.create_task(write(link, "F", 1))
            device, _ = listener.accept()
            await asyncio.sleep(0)
            writing.cancel()
            await asyncio.wait([writing])
    device.settimeout(20)
    with device, pytest.raises(ConnectionResetError):
        while device.recv(64):  # an orderly close would first deliver all that is unsent
            pass


async def test_tcp_peer_that_is_not_modbus_is_bad(tcp):
    tcp.tricks = [lambda reply, send: tcp.send_raw(b"HTTP/1.1 400 Bad Request\r\n\r\n")]
    async with linked(tcp.url, TAGS) as link:
        assert await read(link, "A") == ["the reply is not Modbus TCP"]
        assert await read(link, "A") == [100]


async def test_tcp_peer_closing_mid_request_is_noticed_without_a_time_out(tcp):
    tcp.tricks = [lambda reply, send: tcp.hang_up()]
    async with linked(tcp.url, TAGS, "1 h") as link, asyncio.timeout(20):
        assert (await write(link, "F", 1))[:2] == (Outcome.UNKNOWN, "link plc is down")
        assert await until_good(link, "F") == [1]


async def test_tcp_peer_closing_an_idle_connection_costs_no_sample(tcp):
    async with linked(tcp.url, TAGS) as link:
        await read(link, "A")
        tcp.hang_up()
        await asyncio.sleep(0.05)
        assert await read(link, "A") == [100]


async def test_rtu_reply_within_the_quiet_time_is_discarded(rtu):
    rtu.tricks = [late := Hold()]
    async with linked(rtu.url, TAGS, SHORT, quiet_time="0.8 s") as link:
        assert await read(link, "A") == ["no reply"]
        assert await read(link, "B") == ["not sent: the line was busy for the whole timeout"]
        assert len(rtu.requests) == 1
        late.release()
        await never_wrong(link, {"B": 150, "A": 100})


@pytest.mark.parametrize("gap", [0, 0.02])
async def test_rtu_reply_after_the_quiet_time_does_not_leave_reads_one_behind(rtu, gap):
    def old_then_new(reply, send):
        late.release()
        asyncio.get_running_loop().call_later(gap, send, reply)

    rtu.tricks = [late := Hold(), old_then_new]
    async with linked(rtu.url, TAGS, SHORT, quiet_time="1 s") as link:
        assert await read(link, "A") == ["no reply"]
        await never_wrong(link, {"B": 150, "A": 100})


async def test_rtu_reply_to_a_cancelled_request_is_not_taken_for_the_next(rtu):
    rtu.tricks = [late := Hold()]
    async with linked(rtu.url, TAGS) as link:
        reading = asyncio.create_task(read(link, "A"))
        await late.asked.wait()
        reading.cancel()
        asyncio.get_running_loop().call_later(0.1, late.release)
        assert await read(link, "B") == [150]


async def test_rtu_late_acknowledgement_of_another_address_is_no_success(rtu):
    async with linked(rtu.url, TAGS, SHORT, quiet_time="10 ms") as link:
        await until_good(link, "A")
        rtu.tricks = [late := Hold(), lambda reply, send: late.release()]
        assert (await write(link, "F", 1)).outcome is Outcome.UNKNOWN
        assert (await write(link, "G", 1))[:2] == (Outcome.UNKNOWN, MISMATCH)


async def test_acknowledgement_of_another_value_is_no_success(peer):
    async with linked(peer.url, TAGS) as link:
        await read(link, "A")
        peer.tricks = [lambda reply, send: send(reply[:-1] + b"\x09")]
        assert (await write(link, "F", 1))[:2] == (Outcome.UNKNOWN, MISMATCH)


@pytest.mark.parametrize("pdu", ["03 02 0001", "03 06 0001 0002 0003", "04 04 0001 0002"])
async def test_reply_with_fewer_more_or_other_registers_than_asked_is_bad(peer, pdu):
    peer.tricks = [lambda reply, send: send(bytes.fromhex(pdu))]
    async with linked(peer.url, TAGS) as link:
        assert await read(link, "wide") == [MISMATCH]


async def test_reply_from_a_foreign_unit_is_bad(peer):
    peer.tricks = [lambda reply, send: send(reply, unit=2)]
    async with linked(peer.url, TAGS, SHORT) as link:
        assert (await read(link, "A"))[0] in ("the reply comes from unit 2, not 1", "no reply")


async def test_rtu_reply_with_a_wrong_checksum_is_bad(rtu):
    rtu.tricks = [lambda reply, send: rtu.send_raw(rtu_frame(1, reply).replace(b"d", b"e"))]
    async with linked(rtu.url, TAGS, SHORT) as link:
        assert await read(link, "A") == ["no reply"]


async def test_rtu_reply_in_pieces_after_noise_is_read(rtu):
    def dribble(reply, send):
        for count, byte in enumerate(b"\0\x01\x03" + rtu_frame(1, reply)):
            asyncio.get_running_loop().call_later(0.005 * count, rtu.send_raw, bytes([byte]))

    rtu.tricks = [dribble]
    async with linked(rtu.url, TAGS) as link:
        assert await read(link, "A") == [100]


@pytest.mark.parametrize("echo", [True, False], ids=["declared", "undeclared"])
async def test_rs485_echo_without_a_device_is_not_taken_for_the_reply(rtu, echo):
    rtu.echoes, rtu.dead_units = True, {1}
    async with linked(rtu.url, TAGS, "0.3 s", echo=echo, quiet_time="10 ms") as link:
        for _ in range(2):
            assert (await write(link, "F", 1)).outcome is not Outcome.APPLIED
        assert isinstance((await read(link, "A"))[0], str)


@pytest.mark.parametrize("echo", [True, False], ids=["declared", "undeclared"])
async def test_rs485_echo_with_a_device_is_passed_over(rtu, echo):
    rtu.echoes = True
    async with linked(rtu.url, TAGS, echo=echo) as link:
        assert (await write(link, "F", 7)).outcome is Outcome.APPLIED
        assert await read(link, "A", "F") == [100, 7]
        rtu.tricks = [lambda reply, send: send(b"\x86\x03")]
        assert (await write(link, "F", 8)).outcome is Outcome.REFUSED


async def test_signed_register_just_below_zero_is_not_thousands_of_degrees(peer):
    peer.registers[0] = 0xFFFB
    tag = {"address": 0, "scale": 0.1, "valid": [-50, 300]}
    tags = {"A": {**tag, "type": "int16"}, "B": {**tag, "type": "uint16"}}
    async with linked(peer.url, tags) as link:
        assert await read(link, "A", "B") == [-0.5, "outside the valid range [-50.0, 300.0]"]


async def test_usb_adapter_that_disappears_loses_the_link_and_comes_back(rtu):
    async with linked(rtu.url, TAGS, "1 s") as link:
        await until_good(link, "A")
        rtu.terminal.unplug()
        assert await read(link, "A") == ["link plc is down"]
        assert (await write(link, "F", 1)).outcome is Outcome.REFUSED
        rtu.terminal.plug()
        assert await until_good(link, "A", "F") == [100, 110]


async def test_port_is_opened_exclusively(rtu):
    async with linked(rtu.url, TAGS):
        with pytest.raises(PlantUnreachableError, match="another link or program is using it"):
            async with linked(rtu.url, TAGS):
                pass


async def test_unanswered_write_is_sent_once_and_logs_nothing(peer, caplog):
    async with linked(peer.url, TAGS, SHORT) as link:
        await until_good(link, "A")
        peer.tricks = [ignore]
        assert (await write(link, "F", 1))[:2] == (Outcome.UNKNOWN, "no reply")
        await until_good(link, "A")
    assert [request for request in peer.requests if request[1] != 3] == [(1, 6, 10, 1)]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("code", [1, 2, 3, 4, 5, 6, 10, 11, 99])
async def test_write_is_refused_only_by_an_exception_that_proves_it(tcp, code):
    tcp.tricks = [lambda reply, send: send(bytes([0x86, code]))]
    async with linked(tcp.url, TAGS) as link:
        expected = Outcome.UNKNOWN if code in (4, 5, 11, 99) else Outcome.REFUSED
        assert (await write(link, "F", 1)).outcome is expected


async def test_deadline_covers_waiting_for_the_line(peer):
    async with linked(peer.url, TAGS, SHORT) as link:
        await until_good(link, "A")
        peer.dead_units, peer.requests = {1}, []
        results = await asyncio.gather(*(write(link, "F", value) for value in range(8)))
        await asyncio.sleep(0.4)
    assert [result.outcome for result in results] == [Outcome.UNKNOWN] + 7 * [Outcome.REFUSED]
    assert peer.requests == [(1, 6, 10, 0)]


async def test_reply_that_came_while_the_event_loop_stood_still_counts(peer):
    def answer_and_stall(reply, send):
        send(reply)
        time.sleep(0.7)

    peer.tricks = [answer_and_stall]
    async with linked(peer.url, TAGS, SHORT) as link:
        assert await read(link, "A") == [100]


async def test_dead_unit_stops_stalling_the_others_and_comes_back(peer):
    tags = {
        "A": TAGS["A"],
        "wide": TAGS["wide"],
        "F": TAGS["F"],
        "B": {**TAGS["B"], "unit": 2},
    }
    peer.dead_units = {1}
    keys = {"quiet_time": "50 ms"} if "rtu" in peer.url else {}
    async with linked(peer.url, tags, SHORT, **keys) as link:
        for _ in range(20):
            assert await read(link, "A", "wide", "B") == ["no reply", "no reply", 150]
        assert (await write(link, "F", 1)).outcome is Outcome.REFUSED
        assert sum(request[0] == 1 for request in peer.requests) < 8
        peer.dead_units = set()
        assert await until_good(link, "A", "F", "B") == [100, 110, 150]


async def test_dead_unit_of_one_loop_does_not_starve_another_loop(peer):
    peer.dead_units = {1}
    async with linked(peer.url, {"A": TAGS["A"], "B": {**TAGS["B"], "unit": 2}}, SHORT) as link:
        ticks = [await asyncio.gather(read(link, "A"), read(link, "B")) for _ in range(8)]
    assert [tick[1] for tick in ticks].count([150]) >= 5


async def test_address_that_a_unit_ignores_does_not_hide_its_others(tcp):
    handle = tcp.handle
    tcp.handle = lambda unit, pdu, send: pdu[1:3] == b"\0\0" or handle(unit, pdu, send)
    async with linked(tcp.url, TAGS, SHORT) as link:
        await read(link, "A", "B")
        assert await read(link, "A", "B") == ["no reply", 150]
