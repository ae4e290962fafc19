import socket
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import Client, ua
from structlog.testing import capture_logs

from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.drivers.interface import Demand, Outcome, Quality
from stirloop.drivers.registry import parse_link
from tests.drivers.opcua.peers import tag, until

T, F = "ns=2;s=T", "ns=2;s=F"


def fault(at, kind, **keys):
    return {"at": f"{at} s", "fault": {"kind": kind, "duration": "1 s", **keys}}


async def test_every_form_of_node_is_served_in_its_type(bench):
    tags = {
        "T": tag("T", type="int16", scale=0.1),
        "cA": {"node": "ns=4;i=7", "type": "float32"},
        "F": {"node": "ns=1;b=AQI=", "readback": {"node": "nsu=urn:other;i=7"}},
    }
    keys = {
        "heartbeat": {"node": "ns=2;g=72962b91-fa75-4ae6-8d28-b404dc7daf63", "type": "bool"},
        "permit": tag("Permit", type="bool"),
    }
    _, plant, url = await bench.serve(tags, **keys)
    link = await bench.link(url, tags, **keys)
    await link.write([Demand("F", 0.3)], 0, True)
    values = {key: reading.value for key, (reading, _) in (await link.probe()).items()}
    assert values == {
        "tags.T": 332.0,
        "tags.cA": float(np.float32(4.29801)),
        "tags.F": 0.3,
        "tags.F.readback": 0.3,
        "heartbeat": 1,
        "permit": 1,
    }
    assert plant.commands == {"F": 0.3}


async def test_values_are_fresh_and_each_request_is_announced_once(bench):
    requests = []
    _, plant, url = await bench.serve(catch_up=lambda: requests.append(None), heartbeat=tag("B"))
    link = await bench.link(url, heartbeat=tag("B"))
    requests.clear()
    for step in range(1, 6):
        await link.write([Demand("F", 0.05 * step)], 0, True)
        plant.advance_to(30.0 * step)
        readings = await link.read(("T", "F"), 0)
        assert [each.value for each in readings] == [plant.measure("T"), 0.05 * step]
    assert len(requests) == 10


async def test_only_inputs_take_writes_and_only_sound_ones(bench):
    _, plant, url = await bench.serve()
    failed = ua.DataValue(ua.Variant(0.9), ua.StatusCode(ua.StatusCodes.BadSensorFailure))
    async with Client(url, timeout=20) as client:
        for node, value, error in [
            (T, 1.0, "BadNotWritable"),
            ("i=2255", ["x"], "BadNotWritable"),
            (F, 1, "BadTypeMismatch"),
            (F, [0.9], "BadTypeMismatch"),
            (F, float("nan"), "BadOutOfRange"),
            (F, failed, "BadWriteNotSupported"),
        ]:
            with pytest.raises(ua.UaStatusCodeError, match=error):
                await client.get_node(node).write_value(value)
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await client.get_node(T).set_writable()
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.nodes.objects.add_variable(2, "Extra", 1.0)
        assert plant.commands == {"F": 0.203068}
        await client.get_node(F).write_value(0.25)  # with a timestamp, as many clients do
        assert plant.commands == {"F": 0.25}


async def test_a_failure_of_our_own_is_logged_once_and_is_no_refusal(bench, monkeypatch):
    def broken(*_):
        raise ZeroDivisionError

    bench.machine("both")
    served = await bench.serve(security="sign", catch_up=broken)
    for patched in (None, "stirloop.drivers.opcua.access_control.AccessControl.check_certificate"):
        if patched:
            monkeypatch.setattr(patched, lambda *_: {}["secret"])
        with capture_logs() as logs:
            for _ in range(2):
                with pytest.raises(PlantUnreachableError, match="BadInternalError"):
                    await bench.link(served.url, security="sign")
        (line,) = logs
        assert line["event"] == "OPC UA request failed"
        assert line["reason"].startswith("KeyError" if patched else "ZeroDivisionError")
        assert "test_server.py" in line["reason"]
        assert "secret" not in str(line)


async def test_a_made_up_login_is_refused(bench):
    served = await bench.serve()
    client = Client(served.url, timeout=20)
    client.set_user("admin")
    client.set_password("anything")
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        await client.connect()


async def test_scheduled_faults_reach_the_wire(bench, no_watch):
    kinds = {"bad": "T", "uncertain": "T", "refuse": "F", "unacknowledged": "F"}
    events = [fault(at, kind, signal=kinds[kind]) for at, kind in enumerate(kinds, start=1)]
    _, plant, url = await bench.serve(events=[*events, fault(5, "slow", delay="1.5 s")])
    link = await bench.link(url, timeout="1 s")
    for second, quality in ((1, Quality.BAD), (2, Quality.UNCERTAIN)):
        plant.advance_to(second)
        assert [each.quality for each in await link.read(("T", "F"), 0)] == [quality, Quality.GOOD]
    for second, outcome, in_force in ((3, Outcome.REFUSED, 0.203068), (4, Outcome.UNKNOWN, 0.3)):
        plant.advance_to(second)
        assert (await link.write([Demand("F", 0.3)], 0, False))[0].outcome is outcome
        assert (await link.read(("F",), 0))[0].value == in_force
    plant.advance_to(5)
    assert (await link.read(("T",), 0))[0].reason == "no reply within 1 s"


async def test_a_value_that_does_not_fit_its_node_is_bad(bench):
    served = await bench.serve({"T": tag("T", type="int8")})
    link = await bench.link(served.url, {"T": tag("T")})
    assert "BadOutOfRange" in (await link.read(("T",), 0))[0].reason


async def test_subscribers_get_changes_and_the_clock_runs(bench):
    server, plant, url = await bench.serve()
    seen = []

    class Handler:
        def datachange_notification(self, node, value, data):
            seen.append(value)

    async with Client(url, timeout=20) as client:
        subscription = await client.create_subscription(10, Handler())
        await subscription.subscribe_data_change(client.get_node(F))
        await until(lambda: seen)
        plant.command("F", 0.3)
        await server.refresh()
        await server.refresh()
        await until(lambda: len(seen) > 1)
        before = datetime.now(UTC)
        status = await client.get_node(ua.ObjectIds.Server_ServerStatus).read_value()
        assert (status.State, status.CurrentTime >= before) == (ua.ServerState.Running, True)
        await server.stop()  # with the subscription alive, which must leave no task behind
    assert seen == [0.203068, 0.3]


async def test_stop_drops_clients_and_start_reuses_the_address(bench):
    server, _, url = await bench.serve(private=True)
    link = await bench.link(url)
    for _ in range(3):
        await server.stop()
        assert (await link.read(("T",), 0))[0].quality is Quality.BAD
        await link.retry_now()
        assert link.trouble == "connection refused"
        await server.start()
        await link.retry_now()
        assert (server.url, (await link.read(("T",), 0))[0].value) == (url, 332)


async def test_it_listens_on_loopback_whatever_the_url_says(bench):
    served = await bench.serve()
    assert served.url.startswith("opc.tcp://127.0.0.1:")
    (listening,) = served.server._listener._socket.sockets
    assert listening.getsockname()[0] == "127.0.0.1"


async def test_a_private_server_needs_no_certificate_or_password(bench):
    bench.machine("bare", create=False)
    keys = {"security": "encrypt", "user": "operator", "password_env": "NOT_SET"}
    served = await bench.serve(private=True, **keys)
    redirected = parse_link({"url": "opc.tcp://plc.invalid", **keys}).redirected(served.url)
    transport = redirected.model_copy(update={"timeout": 20}).transport([])
    await transport.connect()
    await transport.close()


async def test_a_port_in_use_is_bad_input(bench):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"opc.tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match=r"url: cannot listen .* already in use"):
            await bench.serve(url=url)


async def test_nodes_that_cannot_be_served_are_all_named(bench):
    with pytest.raises(InputError) as error:
        await bench.serve({"T": tag("T"), "cA": tag("T"), "F": {"node": "i=2258"}})
    assert [problem.key for problem in error.value.problems] == ["tags.cA.node", "tags.F.node"]
