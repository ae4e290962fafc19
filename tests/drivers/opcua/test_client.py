import asyncio
import itertools
import time

import pytest
from asyncua import ua

from stirloop.base.errors import PlantUnreachableError
from stirloop.drivers.interface import Demand, Outcome, Quality
from stirloop.drivers.registry import parse_link
from tests.drivers.opcua.peers import PATIENCE_S, free_port, read_until, tag, until

CODES = ua.StatusCodes


async def many_inputs(bench, plc):
    names = tuple(f"u{number}" for number in range(7))
    for name in (*names, "Beat"):
        await plc.add(name, 0.0)
    link = await bench.link(plc.url, {n: tag(n) for n in names}, names, heartbeat=tag("Beat"))
    plc.reads.clear()
    written = await link.write([Demand(name, at) for at, name in enumerate(names)], 0, True)
    assert {each.outcome for each in written} == {Outcome.APPLIED}
    assert [reading.value for reading in await link.read(names, 0)] == list(range(7))
    assert await plc.value("Beat") == 1
    return names


async def test_a_tick_is_one_read_and_one_write_with_the_heartbeat_last(bench, plc):
    names = await many_inputs(bench, plc)
    assert (plc.reads, plc.writes) == ([7], [[*names, "Beat"]])


async def test_requests_are_split_at_the_limits_that_the_server_states(bench, plc):
    for number, limit in ((11705, 3), (11707, 5)):
        await plc.library.get_node(number).write_value(limit, ua.VariantType.UInt32)
    await many_inputs(bench, plc)
    assert (plc.reads, list(map(len, plc.writes))) == ([3, 3, 1], [5, 3])


@pytest.mark.parametrize("code", [CODES.BadTooManyOperations, CODES.BadEncodingLimitsExceeded])
async def test_requests_are_split_for_a_server_that_takes_fewer_than_it_states(bench, plc, code):
    plc.most_nodes, plc.too_many = 2, code
    await many_inputs(bench, plc)


async def test_status_codes_become_qualities_with_stable_reasons(bench, plc):
    link = await bench.link(plc.url)
    for status, quality, reason in [
        (CODES.GoodLocalOverride, Quality.GOOD, ""),
        (CODES.UncertainLastUsableValue, Quality.UNCERTAIN, "UncertainLastUsableValue"),
        (CODES.BadSensorFailure, Quality.BAD, "BadSensorFailure"),
        (CODES.BadSensorFailure | 0x0600, Quality.BAD, "BadSensorFailure"),
        (0xC1230000, Quality.BAD, "status 0xC1230000"),
    ]:
        plc.show("T", 6.0, status)
        (reading,) = await link.read(("T",), 0)
        assert (reading.quality, reading.reason) == (
            quality,
            reason and f"the server reports {reason}",
        )
        assert (reading.value == 6.0) == (quality is not Quality.BAD)


async def test_a_write_is_refused_only_if_its_status_proves_that(bench, plc):
    link = await bench.link(plc.url)
    for status, outcome in [
        (CODES.GoodCompletesAsynchronously, Outcome.APPLIED),
        (CODES.GoodClamped, Outcome.UNKNOWN),
        (CODES.BadTimeout, Outcome.UNKNOWN),
        (CODES.BadCommunicationError, Outcome.UNKNOWN),
        (CODES.BadOutOfRange, Outcome.REFUSED),
    ]:
        plc.write_statuses["F"] = status
        (written,) = await link.write([Demand("F", 0.3)], 0, False)
        assert written.outcome is outcome, written


async def test_failing_tags_give_their_reasons_and_spare_the_others(bench, plc):
    await plc.add("Name", "21.5", "String")
    await plc.add("Profile", [1.0])
    tags = {name: tag(name) for name in ("T", "F", "Name", "Profile", "Typo")}
    tags |= {"Moved": {"node": "nsu=urn:other;s=T"}, "Folder": {"node": "i=85"}}
    link = await bench.link(plc.url, tags, inputs=["F", "T", "Typo"])
    probed = await link.probe()
    assert {key[5:]: (read.reason, write) for key, (read, write) in probed.items()} == {
        "T": ("", "the node is read-only"),
        "F": ("", ""),
        "Name": ("the node holds a String, not a number", ""),
        "Profile": ("the node holds an array, not one number", ""),
        "Typo": ("the server has no such node (BadNodeIdUnknown)",) * 2,
        "Moved": ("the server has no namespace urn:other", ""),
        "Folder": ("the node is not a variable (BadAttributeIdInvalid)", ""),
    }
    assert not plc.writes
    written = await link.write([Demand(name, 0.3) for name in ("Typo", "T", "F")], 0, False)
    assert [each.outcome for each in written] == [Outcome.REFUSED] * 2 + [Outcome.APPLIED]


async def test_a_derived_type_is_found_even_while_the_node_has_no_value(bench, plc):
    real = await plc.library.get_node(ua.ObjectIds.Float).add_data_type(2, "REAL")
    await plc.add("Valve", None, "Null", datatype=real.nodeid)
    link = await bench.link(plc.url, {"F": tag("Valve")})
    await link.write([Demand("F", 0.5)], 0, False)
    data = await plc.nodes["Valve"].read_data_value()
    assert data.Value == ua.Variant(0.5, ua.VariantType.Float)


async def test_a_node_that_appears_or_changes_type_is_picked_up(bench, plc, quick_watch):
    link = await bench.link(plc.url, {"T": {"node": "nsu=urn:late;s=Late"}, "F": tag("F")})
    await plc.add("Late", 7.0, uri="urn:late")
    await read_until(link, "T", lambda reading: reading.value == 7)
    await plc.nodes["F"].delete()
    await plc.add("F", 0, "Int16")
    async with asyncio.timeout(PATIENCE_S):
        while (await link.write([Demand("F", 3)], 0, False))[0].outcome is Outcome.REFUSED:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    assert await plc.value("F") == 3
    assert len(plc.session_timeouts) == 1


async def test_a_write_without_a_reply_is_unknown_and_sent_once(bench, plc, no_watch):
    network = await bench.network(plc.url)
    link = await bench.link(network.url, timeout="1 s")
    network.replies_flow.clear()
    (written,) = await link.write([Demand("F", 0.3)], 0, False)
    assert written[:2] == (Outcome.UNKNOWN, "no reply within 1 s")
    network.replies_flow.set()
    reading = await read_until(link, "T", lambda reading: reading.quality is Quality.GOOD)
    assert (reading.value, await plc.value("F"), plc.writes) == (330, 0.3, [["F"]])


async def test_a_silent_link_is_lost_at_the_second_silence_and_comes_back(bench, plc, no_watch):
    network = await bench.network(plc.url)
    link = await bench.link(network.url, timeout="1 s")
    network.replies_flow.clear()
    await asyncio.gather(link.read(("T",), 0), link.read(("T",), 0))
    assert not link.trouble
    await link.read(("T",), 0)
    assert link.trouble == "no reply within 1 s"
    network.replies_flow.set()
    await read_until(link, "T", lambda reading: reading.value == 330)


async def test_closing_a_silent_link_does_not_wait_for_its_timeout(bench, plc):
    network = await bench.network(plc.url)
    link = await bench.link(network.url, timeout="1 h")
    network.replies_flow.clear()
    waiting = asyncio.create_task(link.read(("T",), 0))
    await asyncio.wait_for(link.close(), PATIENCE_S)
    assert (await waiting)[0].quality is Quality.BAD


async def test_a_cancelled_request_does_not_confuse_the_next(bench, plc):
    network = await bench.network(plc.url)
    link = await bench.link(network.url)
    network.replies_flow.clear()
    plc.reads.clear()
    cancelled = asyncio.create_task(link.read(("T",), 0))
    await until(lambda: plc.reads)
    cancelled.cancel()
    network.replies_flow.set()
    assert (await link.read(("F",), 0))[0].value == 0.2


async def test_connecting_can_be_cancelled_at_any_step(bench, plc):
    settings = parse_link({"url": plc.url, "timeout": "20 s", "tags": {"T": tag("T")}})
    transport = settings.transport(settings.points("plc", []))
    for rounds in itertools.count():
        connecting = asyncio.create_task(transport.connect())
        for _ in range(rounds):
            await asyncio.sleep(0)
        was_running = connecting.cancel()
        await asyncio.wait([connecting])
        assert connecting.cancelled() == was_running
        await transport.close()
        await until(lambda: not (plc.sessions or plc.asyncio_transports))
        if not was_running:
            break


async def test_a_stalled_event_loop_does_not_lose_the_link(bench, plc, quick_watch):
    link = await bench.link(plc.url, timeout="1 s")
    reading = asyncio.create_task(link.read(("T",), 0))
    await asyncio.sleep(0)
    time.sleep(1.2)  # noqa: ASYNC251
    await reading
    await read_until(link, "T", lambda reading: reading.value == 330)
    assert len(plc.session_timeouts) == 1


async def test_an_idle_session_is_kept_alive(bench, plc):
    plc.min_session_timeout_ms = plc.max_session_timeout_ms = 2000
    link = await bench.link(plc.url)
    await asyncio.sleep(3)
    assert (await link.read(("T",), 0))[0].value == 330


async def test_a_closed_port_or_another_protocol_is_named(bench):
    with pytest.raises(PlantUnreachableError, match="connection refused"):
        await bench.link(f"opc.tcp://127.0.0.1:{free_port()}")

    def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(PlantUnreachableError, match="connection"):
            await bench.link(f"opc.tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}")
