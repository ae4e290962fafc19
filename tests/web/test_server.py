import asyncio
import json
import math
import socket

import aiohttp
import numpy as np
import pytest
from yarl import URL

from stirloop.runtime.recording.reader import LoopRecord, Store
from stirloop.web import feed, server
from stirloop.web.server import operator_page
from tests.web.runs import execution, lag, running, served, until

SETPOINT = {"loop": "level", "change": {"setpoint": {"y": 3}}}


@pytest.fixture(autouse=True)
def _quick_updates(monkeypatch):
    monkeypatch.setattr(feed, "UPDATE_S", 0.03)


@pytest.fixture
async def client():
    async with aiohttp.ClientSession() as session:
        yield session


def origin(url):
    return str(URL(url).origin())


async def post(client, url, body):
    data = body if isinstance(body, bytes) else json.dumps(body)
    async with client.post(url + "change", data=data, headers={"Origin": origin(url)}) as response:
        return response.status, await response.text()


def updates(client, url):
    return client.ws_connect(url + "updates", origin=origin(url))


async def first(stream, kind, condition=lambda item: True):
    async with asyncio.timeout(60):
        while True:
            for item in await stream.receive_json():
                if item["kind"] == kind and condition(item):
                    return item


def changes(folder):
    return [e.data for e in Store(folder / "run.sqlite").events() if e.kind == "change"]


async def test_only_a_request_with_token_host_and_origin_changes_anything(tmp_path, client):
    session = execution(lag(), tmp_path)
    async with served(session) as url:
        root, port = origin(url), URL(url).port
        foreign = f"plant.example:{port}"
        for address, headers in [
            (f"{root}/", {"Origin": root}),
            (f"{root}//", {"Origin": root}),
            (url[:-2] + "/", {"Origin": root}),
            (f"{root}/é/", {"Origin": root}),
            (url, {}),
            (url, {"Origin": "null"}),
            (url, {"Origin": f"http://127.0.0.1:{port + 1}"}),
            (url, {"Origin": root, "Host": foreign}),
            (url, {"Origin": f"http://{foreign}", "Host": foreign}),
        ]:
            async with client.post(address + "change", json=SETPOINT, headers=headers) as response:
                assert response.status == 403, (address, headers)
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await client.ws_connect(address + "updates", headers=headers)
        for address, headers in [(root, {}), (f"{root}/page.js", {}), (url, {"Host": foreign})]:
            async with client.get(address, headers=headers) as response:
                assert response.status == 403
        assert (await post(client, url, {**SETPOINT, "change": {"setpoint": {"y": 1}}}))[0] == 200
        await until(lambda: session.status()["loops"]["level"]["outputs"]["y"]["setpoint"] == 1)
    [change] = changes(tmp_path)
    assert (change["source"], change["change"]) == ("operator page", {"setpoint": {"y": 1}})


async def test_each_page_has_its_own_token_and_a_strict_policy(tmp_path, client):
    session = execution(lag(), tmp_path)
    async with operator_page(session) as url, operator_page(session) as other:
        assert URL(url).host == "127.0.0.1"
        assert URL(url).path != URL(other).path
        async with client.get(url) as response:
            policy = response.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
        async with client.get(URL(url + "..%2Fserver.py", encoded=True)) as response:
            assert response.status == 404


async def test_refuses_bad_commands_with_a_reason(tmp_path, client):
    async with served(execution(lag(), tmp_path)) as url:
        for body, reason in [
            (b"{", "JSON object"),
            (b"\xff", "JSON object"),
            (b"[" * 9000, "JSON object"),
            ({"change": {}}, "loop"),
            ({**SETPOINT, "loop": "levle"}, "level"),
            ({**SETPOINT, "change": {"setpoint": {"y": math.nan}}}, "finite"),
            ({**SETPOINT, "change": {"manual": {"u": 1}}}, "the loop is in auto"),
            ({**SETPOINT, "change": {"mode": "manual", "manual": {"u": 9}}}, "outside the limits"),
        ]:
            status, text = await post(client, url, body)
            assert status == 400
            assert reason in json.loads(text)["error"]
        assert (await post(client, url, b" " * 100_000))[0] == 413
    assert not changes(tmp_path)


async def test_a_change_that_the_loop_refuses_at_its_tick_is_shown(tmp_path, client, monkeypatch):
    session = execution(lag(events=[{"at": "1000 d", "mode": "auto"}], mode="manual"), tmp_path)
    async with served(session) as url, updates(client, url) as stream:
        orders = session.loops["level"].orders
        take = orders.take

        def take_with_the_event(time):
            if orders.pending and orders.scheduled:
                orders.scheduled[0] = time, orders.scheduled[0][1]
            return take(time)

        monkeypatch.setattr(orders, "take", take_with_the_event)
        assert (await post(client, url, {**SETPOINT, "change": {"manual": {"u": 1}}}))[0] == 200
        shown = await first(stream, "loop", lambda loop: loop["refusal"])
        assert "the loop is in auto" in shown["refusal"]
        await post(client, url, SETPOINT)
        shown = await first(stream, "loop", lambda loop: loop["outputs"]["y"]["setpoint"] == 3)
        assert shown["refusal"] == ""
    assert len(list(Store(tmp_path / "run.sqlite").events("refused"))) == 1


async def test_follows_a_run_from_before_its_start_to_after_its_end(tmp_path, client):
    session = execution(lag(), tmp_path)
    async with operator_page(session) as url, updates(client, url) as stream:
        assert (await first(stream, "run"))["phase"] == "starting"
        assert "not running" in (await post(client, url, SETPOINT))[1]
        async with running(session):
            assert (await first(stream, "loop"))["outputs"]["y"]["setpoint"] == 0
        await first(stream, "run", lambda run: run["phase"] == "ended")
        assert "not running" in (await post(client, url, SETPOINT))[1]


async def test_says_when_a_loop_stops_ticking(tmp_path, client, monkeypatch):
    monkeypatch.setattr(feed, "_STALLED_MARGIN_S", 0.2)
    session, freed = execution(lag(), tmp_path), asyncio.Event()
    async with served(session) as url, updates(client, url) as stream:
        with monkeypatch.context() as patch:
            patch.setattr(session.loops["level"], "tick", lambda *_: freed.wait())
            await first(stream, "loop", lambda loop: loop["stalled"])
        freed.set()
        await first(stream, "loop", lambda loop: not loop["stalled"])


async def test_a_late_page_gets_the_recorded_trend_with_its_gap(tmp_path, client):
    bad = {"at": "10 s", "fault": {"kind": "bad", "signal": "y", "duration": "30 s"}}
    session = execution(lag(events=[bad], setpoint={"y": 1}), tmp_path)
    async with served(session) as url:
        async with updates(client, url) as early:
            await first(early, "loop", lambda loop: (loop["time_s"] or 0) > 60)
        async with updates(client, url) as stream:
            pieces = [i["curves"]["y"] for i in await stream.receive_json() if i["kind"] == "trend"]
    time, values = (np.array([v for p in pieces for v in p[key]], float) for key in pieces[0])
    record = LoopRecord(Store(tmp_path / "run.sqlite"), "level")
    assert time[0] == 0
    assert np.isnan(values).any()
    np.testing.assert_array_equal(values, record["y"][np.searchsorted(record["time_s"], time)])


async def test_an_update_of_a_run_flat_out_stays_small(tmp_path, client):
    session = execution({**lag(), "duration": "1000 d"}, tmp_path, math.inf)
    async with served(session) as url, updates(client, url) as stream:
        piece = await first(stream, "trend", lambda item: item["number"] > 3)
    assert max(len(curve["values"]) for curve in piece["curves"].values()) <= 10


async def test_a_page_that_stops_reading_is_dropped_and_others_go_on(tmp_path, client, monkeypatch):
    # Large updates soon fill what the system buffers for a socket.
    monkeypatch.setattr(feed.Feed, "_run_item", lambda _: json.dumps({"kind": "x" * 200_000}))
    dropped = []
    disconnect = server._disconnect
    monkeypatch.setattr(server, "_disconnect", lambda r: (dropped.append(r), disconnect(r)))
    async with served(execution(lag(), tmp_path)) as url, updates(client, url) as healthy:
        address = URL(url)
        with socket.create_connection((address.host, address.port)) as deaf:
            deaf.sendall(
                f"GET {address.path}updates HTTP/1.1\r\nHost: {address.authority}\r\n"
                f"Origin: {origin(url)}\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
                f"Sec-WebSocket-Key: {'A' * 22}==\r\nSec-WebSocket-Version: 13\r\n\r\n".encode()
            )
            await first(healthy, "trend", lambda _: dropped)
        await first(healthy, "trend")
        assert all("User-Agent" not in request.headers for request in dropped)
