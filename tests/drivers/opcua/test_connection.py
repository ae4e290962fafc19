"""The socket and secure channel, where asyncua by itself departs from OPC UA part 6."""

import asyncio
import struct
from datetime import timedelta

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits

from stirloop.drivers.interface import Demand, Outcome
from stirloop.drivers.opcua.statuses import explain
from tests.drivers.opcua.peers import Plc, tag


class StatedLimits(TransportLimits):
    """States what it takes and sends, each under its own name, and holds the client to it."""

    def create_acknowledge_and_set_limits(self, hello):
        return ua.Acknowledge(
            ReceiveBufferSize=self.max_recv_buffer,
            SendBufferSize=self.max_send_buffer,
            MaxMessageSize=self.max_message_size,
            MaxChunkCount=self.max_chunk_count,
        )


@pytest.mark.parametrize(
    "limits",
    [
        StatedLimits(8192, 65535, max_chunk_count=0, max_message_size=0),
        StatedLimits(8192, 8192, max_chunk_count=0, max_message_size=16384),
        StatedLimits(8192, 8192, max_chunk_count=1, max_message_size=0),
    ],
    ids=["unequal buffers", "short messages", "one chunk"],
)
async def test_requests_fit_a_small_server_and_its_replies_may_be_larger(bench, limits):
    plc = Plc()
    plc.library.limits = limits
    await bench.plc(plc)
    tags = {f"u{number}": tag(f"{number}" * 2000) for number in range(10)}
    for number in range(10):
        await plc.add(f"{number}" * 2000, 0.0)
    await plc.add("Log", "x" * 30_000, "String")
    link = await bench.link(plc.url, {**tags, "Log": tag("Log")}, inputs=tags)
    written = await link.write([Demand(name, at) for at, name in enumerate(tags)], 0, False)
    assert {each.outcome for each in written} == {Outcome.APPLIED}
    assert [reading.value for reading in await link.read(tuple(tags), 0)] == list(range(10))


@pytest.mark.parametrize("security", ["none", "encrypt"])
async def test_a_read_crosses_a_key_renewal_though_the_server_clock_is_behind(
    bench, monkeypatch, no_watch, security
):
    open_channel = SecureConnection.open

    def hours_behind(*arguments):
        result = open_channel(*arguments)
        result.SecurityToken.CreatedAt -= timedelta(hours=2)
        return result

    monkeypatch.setattr(SecureConnection, "open", hours_behind)
    bench.machine("both", create=security != "none")
    slow = {"at": "1 s", "fault": {"kind": "slow", "duration": "1 s", "delay": "0.1 s"}}
    _, plant, url = await bench.serve(events=[slow], security=security)
    link = await bench.link(url, security=security)
    plant.advance_to(1)
    session = link._transport._session
    session.client._keyed_at -= 1800
    _, (reading,) = await asyncio.gather(session.renew_channel(), link.read(("F",), 0))
    assert (reading.value, link.trouble) == (0.203068, "")


async def test_a_write_stuck_in_a_dropped_connection_never_arrives(
    bench, plc, monkeypatch, no_watch
):
    monkeypatch.setattr("stirloop.drivers.opcua.handshake._CLOSE_TIMEOUT_S", 0.01)
    bulky = "T" * 12_000
    await plc.add(bulky, 330.0)
    network = await bench.network(plc.url)
    network.narrow()
    link = await bench.link(network.url, {"T": tag(bulky), "F": tag("F")})
    network.hold_requests()
    stuck = asyncio.gather(link.read(("T",), 0), link.write([Demand("F", 0.375)], 0, False))
    await asyncio.sleep(0)
    await link.close()
    _, (written,) = await stuck
    await network.deliver_what_is_left()
    assert written.outcome is Outcome.UNKNOWN
    assert struct.pack("<d", 0.375) not in network.traffic


def test_a_windows_socket_error_keeps_its_own_words():
    error = ConnectionRefusedError(22, "The remote computer refused the network connection")
    error.winerror = 1225
    assert "refused" in explain(error, 1)
