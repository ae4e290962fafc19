import asyncio
import json
import os
import socket
import threading
from pathlib import Path

import numpy as np
import pytest

import stirloop
from stirloop.base.errors import InputError
from stirloop.controllers.pid import Pid
from stirloop.runtime.operation import channel
from stirloop.runtime.run import Recording
from tests.runtime.loop.test_cascade import cascade
from tests.runtime.rig import (
    assert_replays,
    at,
    endless,
    execution,
    reactor,
    running,
    simulate,
    until,
    write,
)

STEADY = {"faults": {"ride_through": 10_000, "overruns": 10_000}}


def changes(recording):
    return [(e.data["source"], e.data["change"]) for e in recording.events if e.kind == "change"]


def test_events_take_effect_on_the_next_tick_and_are_recorded(tmp_path):
    events = [
        at(2.5, setpoint={"T": [["4 s", 63]]}),
        at(10, limits={"u": {"max": 45}}),
        at(15, mode="manual", manual={"u": 33}),
    ]
    recording = simulate(tmp_path, reactor("pid", *events))
    record = recording["heat"]
    assert record["T.setpoint"][2:9].tolist() == [55, 55, 57, 59, 61, 63, 63]
    assert record["u"][9] > 45
    assert record["u"][10:17].tolist() == [45] * 5 + [33] * 2
    assert [e.time_s for e in recording.events if e.kind == "change"] == [3, 10, 15]


def test_a_new_tuning_is_the_one_that_acts(tmp_path):
    events = at(1, tuning={"time_constant": "10 s"}), at(10, setpoint={"T": 60})
    run = reactor("shortest_horizon", *events, setpoint={"T": 50})
    reached = simulate(tmp_path, run)["heat"]["T"][20]
    assert reached == pytest.approx(60 - 10 / np.e, abs=0.25)


async def test_python_changes_a_run_and_is_refused_what_does_not_suit():
    run = stirloop.Run(endless("imc", **STEADY))
    task = asyncio.create_task(run.execute())
    await asyncio.sleep(0)
    for change, message in [
        ({"setpoint": {"t": 1}}, "did you mean 'T'"),
        ({"manual": {"u": 30}}, "is in auto"),
        ({"mode": "manual", "manual": {"u": 95}}, "outside the limits"),
        ({"limits": {"u": {"min": 30}}}, "outside the limits"),
        ({"limits": {"u": {"max": 5}}}, "not below"),
        ({"tuning": {"gain": 1}}, "unknown key"),
        ({"mode": "fault"}, "mode"),
    ]:
        with pytest.raises(InputError, match=message):
            await run.set(**change)
    await run.set(mode="manual", manual={"u": 30})
    await until(lambda: run.status()["loops"]["heat"]["inputs"]["u"]["value"] == 30)
    run.stop()
    assert changes(await task) == [("program", {"mode": "manual", "manual": {"u": 30}})]


@pytest.fixture
def slow_design(monkeypatch):
    """A new tuning's design goes on until the event is set."""
    released, check = threading.Event(), Pid.check_retuning
    monkeypatch.setattr(Pid, "check_retuning", lambda *laws: released.wait() and check(*laws))
    yield released
    released.set()


async def test_taking_over_by_hand_does_not_wait_for_the_tuning_beside_it(tmp_path, slow_design):
    async with running(session := execution(tmp_path, endless(**STEADY))) as task:
        change = {"mode": "manual", "tuning": {"gain": 2}}
        asking = asyncio.create_task(session.change(None, change, "operator"))
        await until(lambda: session.loops["heat"].mode == "manual")
        slow_design.set()
        await asking
        await until(lambda: not session.loops["heat"].orders.pending)
    made = [change for _, change in changes(Recording(task.result()))]
    assert made == [{"mode": "manual"}, {"tuning": {"gain": 2}}]


async def test_auto_with_a_tuning_does_not_undo_what_came_during_its_design(tmp_path, slow_design):
    async with running(session := execution(tmp_path, endless(**STEADY))):
        change = {"mode": "auto", "tuning": {"gain": 2}}
        asking = asyncio.create_task(session.change(None, change, "operator"))
        await asyncio.sleep(0.05)
        with pytest.raises(InputError, match="give the mode alone"):
            await session.change(None, {"mode": "auto", "setpoint": {"T": 52}}, "operator")
        await session.change(None, {"mode": "manual"}, "operator")
        slow_design.set()
        with pytest.raises(InputError, match="another mode came"):
            await asking


async def test_two_tunings_given_together_both_count(tmp_path):
    async with running(session := execution(tmp_path, endless(**STEADY))) as task:
        tunings = {"gain": 2}, {"integral_time": "9 s"}
        await asyncio.gather(*(session.change(None, {"tuning": x}, "operator") for x in tunings))
        await until(lambda: not session.loops["heat"].orders.pending)
    settings = session.loops["heat"].law.compensator.law.settings
    assert (settings.gain, settings.integral_time) == (2, 9)
    await assert_replays(task.result())


async def test_a_tuning_that_waits_at_the_stop_runs_no_code_and_is_resumed(tmp_path, monkeypatch):
    file = write(tmp_path, endless(sample_time="1000 s", integral_time="5 h"))
    with monkeypatch.context() as patch:
        async with running(session := execution(tmp_path, file)) as task:
            await session.change(None, {"tuning": {"gain": 0.5}}, "operator")
            patch.setattr(Pid, "start", lambda law: 1 / 0)
    assert [e.data["applied"] for e in Recording(task.result()).events if e.kind == "safe"] == [
        True
    ]
    resumed = execution(tmp_path, file, resume=True)
    resumed.stop()
    await resumed.run()
    assert resumed.loops["heat"].orders.planned().table["gain"] == 0.5


async def test_the_inner_setpoint_of_a_working_cascade_cannot_be_set(tmp_path):
    session = execution(tmp_path, cascade(**STEADY) | {"speed": 20, "duration": "9 h"})
    async with running(session):
        with pytest.raises(InputError, match="is set by loop outer"):
            await session.change("heat", {"setpoint": {"T": 40}}, "operator")


async def test_set_and_status_from_the_command_line(tmp_path, cli):
    def call(*arguments):
        return asyncio.to_thread(cli, *arguments)

    session = execution(tmp_path, endless("imc", **STEADY))
    async with running(session) as task:
        options = "--setpoint", "T=60", "--limit", "u.max=70", "--tuning", "time_constant=2 s"
        assert (await call("set", "run.toml", *options)).status == 0
        refused = await call("set", "--manual", "u=30")
        await until(lambda: session.status()["loops"]["heat"]["inputs"]["u"]["max"] == 70)
        status = (await call("status", "--json")).json["loops"]["heat"]
        shown = await call("status")
        since = session.time
        await until(lambda: session.time > since + 2)
    assert (refused.status, 'give mode = "manual"' in refused.err) == (2, True)
    assert (status["mode"], status["outputs"]["T"]["setpoint"]) == ("auto", 60)
    assert "heat" in shown.out
    assert [source for source, _ in changes(Recording(task.result()))] == ["operator"]
    assert (await call("status")).status == 3
    await assert_replays(task.result())


async def test_the_channel_needs_the_token_that_only_its_user_can_read(tmp_path):
    def others_rights():
        files = Path(os.environ["STIRLOOP_STATE"]).glob("*.json")
        return [file.stat().st_mode & 0o077 for file in files]

    def send(port, line):
        with socket.create_connection(("127.0.0.1", port)) as connection:
            connection.sendall(line.encode() + b"\n")
            return connection.recv(1000)

    session, request = execution(tmp_path, endless()), json.dumps({"change": {"mode": "manual"}})
    async with running(session) as task:
        (address,) = channel.running()
        assert os.name != "posix" or others_rights() == [0]
        for line in (f"{'0' * 32} {request}", request, f"{address['token']} {{"):
            assert await asyncio.to_thread(send, address["port"], line) == b""
        assert not session.loops["heat"].orders.pending
    assert not changes(Recording(task.result()))


async def test_a_second_run_of_the_file_is_refused_but_a_simulation_is_not(tmp_path):
    file = write(tmp_path, endless())
    first = execution(tmp_path, file)
    async with running(first):
        with pytest.raises(InputError, match="already running"):
            await execution(tmp_path, file).run()
        write(tmp_path, reactor())
        await execution(tmp_path, file).run()
    async with running(execution(tmp_path, write(tmp_path, endless()))):
        pass
