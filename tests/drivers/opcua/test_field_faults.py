"""Faults that plants report of OPC UA clients, each against a peer that really has it."""

import asyncio

import numpy as np
import pytest
from asyncua import Client, ua

from stirloop.base.errors import PlantUnreachableError
from stirloop.drivers.interface import Demand, Outcome, Quality
from tests.drivers.opcua.peers import read_until, tag


async def test_server_that_refuses_timestamped_writes(bench, plc):
    plc.refuses_timestamps = True
    async with Client(plc.url) as naive:
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await naive.get_node(plc.nodes["F"].nodeid).write_value(0.1)
    link = await bench.link(plc.url)
    assert (await link.write([Demand("F", 0.3)], 0, False))[0].outcome is Outcome.APPLIED
    assert await plc.value("F") == 0.3


async def test_server_that_insists_on_exact_narrow_types(bench, plc):
    whole = ("SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
    expected = dict.fromkeys(whole, 1) | {"Boolean": True, "Double": 0.7}
    expected["Float"] = float(np.float32(0.7))
    for kind, value in expected.items():
        await plc.add(kind, type(value)(0), kind)
    link = await bench.link(plc.url, {kind: tag(kind) for kind in expected}, expected)
    written = await link.write([Demand(kind, 0.7) for kind in expected], 0, False)
    assert [each.value for each in written] == list(expected.values())
    assert {kind: await plc.value(kind) for kind in expected} == expected
    assert [each.value for each in await link.read(tuple(expected), 0)] == list(expected.values())

    overflow, at_limit = await link.write(
        [Demand("Int16", 40000), Demand("Float", 0.4, high=0.4)], 0, False
    )
    assert (overflow.outcome, await plc.value("Int16")) == (Outcome.REFUSED, 1)
    assert 0.4 - 1e-7 < at_limit.value == await plc.value("Float") < 0.4


async def test_poor_network_leaves_no_sessions_in_the_few_slots(bench, plc):
    plc.most_sessions = 1
    network = await bench.network(plc.url)
    link = await bench.link(network.url)
    for _ in range(4):
        network.break_unnoticed()
        assert (await link.read(("T",), 0))[0].quality is Quality.BAD
        await read_until(link, "T", lambda reading: reading.value == 330)
    assert len(plc.sessions) == 1
    with pytest.raises(PlantUnreachableError, match="no free session"):
        await bench.link(plc.url)
    await link.close()
    assert not plc.sessions


async def test_session_of_a_killed_controller_would_soon_expire(bench, plc):
    await bench.link(plc.url, timeout="2 s")
    assert plc.session_timeouts == [10]


async def test_server_restart_is_noticed_and_updates_resume(bench, plc):
    link = await bench.link(plc.url)
    await plc.halt()
    assert (await link.read(("T",), 0))[0].quality is Quality.BAD
    assert (await link.write([Demand("F", 0.4)], 0, False))[0].outcome is Outcome.REFUSED
    restarted = await bench.plc(port=plc.port)
    await restarted.add("T", 340.0)
    await read_until(link, "T", lambda reading: reading.value == 340)
    assert not restarted.writes


async def test_server_restart_behind_a_connection_that_stays_open(bench, plc):
    link = await bench.link(plc.url)
    await plc.sessions[0].close_session()
    assert (await link.read(("T",), 0))[0].quality is Quality.BAD
    assert "has ended the session" in link.trouble
    await read_until(link, "T", lambda reading: reading.value == 330)


async def test_namespace_indexes_move_after_a_restart(bench, plc):
    link = await bench.link(plc.url)
    await plc.halt()
    updated = await bench.plc(port=plc.port, namespaces=("urn:boiler", "urn:pilot"))
    boiler = [await updated.add(name, 999.0, uri="urn:boiler") for name in "TF"]
    assert boiler[0].nodeid == plc.nodes["T"].nodeid
    await updated.add("T", 331.0)
    await updated.add("F", 0.2)
    reading = await read_until(link, "T", lambda reading: reading.quality is Quality.GOOD)
    await link.write([Demand("F", 0.3)], 0, False)
    assert (reading.value, await updated.value("F")) == (331, 0.3)
    assert await boiler[1].read_value() == 999


async def test_namespace_indexes_move_in_an_update_without_a_restart(bench, plc, quick_watch):
    link = await bench.link(plc.url)
    await plc.add("T", 331.0, uri="urn:next")
    *standard, pilot, _ = await plc.library.get_namespace_array()
    await plc.library.nodes.namespace_array.write_value([*standard, "urn:boiler", pilot])
    await read_until(link, "T", lambda reading: reading.value == 331)


async def test_gateway_serves_its_last_value_as_good(bench, plc):
    await plc.add("Pulse", 0, "UInt16")
    by_value = await bench.link(plc.url, {"T": tag("T", stale_after="3 s")})
    by_pulse = await bench.link(plc.url, plant_heartbeat=tag("Pulse", stale_after="3 s"))
    qualities = []
    for second in range(8):
        if second <= 3:  # then the gateway loses its device
            await plc.nodes["T"].write_value(330.0 + second)
            await plc.nodes["Pulse"].write_value(second, ua.VariantType.UInt16)
        readings = await asyncio.gather(*(x.read(("T",), second) for x in (by_value, by_pulse)))
        qualities.append({reading.quality for (reading,) in readings})
    # A counter counts as alive only once it has changed.
    assert qualities == [{Quality.GOOD, Quality.BAD}] + [{Quality.GOOD}] * 5 + [{Quality.BAD}] * 2
    assert all("stale" in reading.reason for (reading,) in readings)
