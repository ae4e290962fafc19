import contextlib
import json
import signal
import sqlite3
import threading
import time
from types import SimpleNamespace

import pytest
from structlog.testing import capture_logs

from stirloop.drivers.server import Bind
from stirloop.runtime.hil.serving import ServedPlant
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.recording import stamps
from stirloop.runtime.recording.reader import Store
from stirloop.runtime.recording.writer import Recorder
from stirloop.runtime.run import Recording
from stirloop.runtime.sources import Sources
from tests.runtime.loop.test_cascade import cascade
from tests.runtime.operation.test_live_changes import STEADY
from tests.runtime.rig import (
    alarms,
    assert_replays,
    at,
    command,
    endless,
    execution,
    fault,
    free_port,
    link,
    reactor,
    running,
    simulate,
    until,
    write,
)


@contextlib.asynccontextmanager
async def serving(file):
    """The file's plant, at its own ports."""
    plan = Plan(Sources.read(file))
    served = ServedPlant(plan, plan.plant(20), Bind())
    async with served.serving():
        served.release(20)
        yield served.plant


def two_links(folder):
    """The first loop's link stops answering once `plant.faults` has the returned fault."""
    run = endless(mode="auto", **STEADY)
    run["model"]["inputs"]["v"] = {"initial": 0.0}
    run["model"]["states"]["y"] = {"initial": 0.0}
    run["model"]["derivatives"]["y"] = "v - y"
    first = run["loops"]["heat"] | {"setpoint": {"y": 1}, "manipulate": {"v": {"safe": -1}}}
    run["loops"] = {"first": first, **run["loops"]}
    run["links"] = {
        "dead": link("modbus+tcp", ("y", "v"), free_port(), ()) | {"timeout": "0.5 s"},
        "plc": link("modbus+tcp", port=free_port(), specials=()),
    }
    run["events"] = [fault(10**6, "slow", 1, link="dead", delay="1 h")]
    file = write(folder, run)
    return file, Plan(Sources.read(file)).settings.events[0].fault


async def test_cancelling_writes_the_safe_value_although_another_link_is_dead(tmp_path):
    file, silence = two_links(tmp_path)
    session = execution(tmp_path, file, "live")
    async with serving(file) as plant, running(session) as task:
        await until(lambda: plant.commands["u"] > 50 and plant.commands["v"] > 0)
        plant.faults.append(silence)
        task.cancel()
        await until(lambda: not session.running)
        task.cancel()  # an impatient second one
        await until(task.done)
    assert task.cancelled()
    assert plant.commands["u"] == 20
    facts = Store(session.recorder.path).facts
    assert facts["ended"] == "stopped"
    assert facts["problems"] == ["loop first: a safe value was not confirmed at the stop"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_signal_writes_the_safe_value_although_another_link_is_dead(tmp_path, number):
    file, silence = two_links(tmp_path)
    async with serving(file) as plant:
        with command("run", file, "--json", cwd=tmp_path) as process:
            await until(lambda: plant.commands["u"] > 50 and plant.commands["v"] > 0)
            plant.faults.append(silence)
            process.send_signal(number)
            await until(lambda: process.poll() is not None)
            summary = json.load(process.stdout)
    assert plant.commands["u"] == 20
    assert (process.returncode, summary["ended"], len(summary["problems"])) == (1, "stopped", 1)


@pytest.mark.parametrize(("mode", "left"), [("auto", 20), (None, 50)])
async def test_over_a_link_a_run_ends_at_the_safe_value_unless_it_only_advised(
    tmp_path, mode, left
):
    links = {"plc": link("modbus+tcp", port=free_port())}
    run = endless(top={"links": links}, **({"mode": mode} if mode else {})) | {"duration": "3 s"}
    async with serving(file := write(tmp_path, run)) as plant:
        await execution(tmp_path, file, "live").run()
    assert plant.commands["u"] == left


@pytest.mark.parametrize(
    ("actuator", "keys", "confirmed"),
    [
        ({"lag": "6 s"}, {}, True),
        ({"lag": "6 s"}, {"stop_within": "0.5 s"}, False),
        ({"lag": "6 s", "min": 30}, {}, False),
    ],
)
def test_a_slow_actuator_is_waited_for_and_one_that_stops_short_is_not_confirmed(
    tmp_path, actuator, keys, confirmed
):
    recording = simulate(tmp_path, reactor(top={"plant": {"actuators": {"u": actuator}}} | keys))
    (told,) = [event.data for event in recording.events if event.kind == "safe"]
    assert recording.summary["passed"] == told["applied"] == confirmed
    assert ("lengthen stop_within" in told["text"]) != confirmed


async def briefly(folder, file, *changes, plant="simulated", **options):
    session = execution(folder, file, plant, **options)
    async with running(session) as task:
        for change in changes:
            await session.change("heat", change, "operator")
        await until(lambda: not session.loops["heat"].orders.pending)
        since = session.time
        await until(lambda: session.time > since + 4)
    return task.result()


def heat(store):
    return Recording(store)["heat"]


async def test_a_resumed_run_repeats_no_tick_however_young_its_state_looks(tmp_path, monkeypatch):
    run = endless("imc", **STEADY) | {"links": {"plc": link("modbus+tcp", port=free_port())}}
    async with serving(file := write(tmp_path, run)):
        first = await briefly(tmp_path, file, plant="live")
        monkeypatch.setattr("stirloop.runtime.recording.stamps.age", lambda state: 0.0)
        second = await briefly(tmp_path, file, plant="live", resume=True)
    assert heat(second)["time_s"][0] > heat(first)["time_s"][-1]


async def test_resume_restores_the_changes_and_the_model_again_and_again(tmp_path):
    run = endless("imc", at(1, setpoint={"T": 52}), **STEADY)
    run["plant"] = {"parameters": {"load": 1}}
    async with serving(
        file := write(tmp_path, run | {"links": {"plc": link("modbus+tcp", port=free_port())}})
    ):
        change = {"mode": "auto", "limits": {"u": {"max": 70}}, "tuning": {"gamma": [3]}}
        ramp = {"setpoint": {"T": [["0 s", 60], ["10000 s", 61]]}}
        stores = [await briefly(tmp_path, file, change, plant="live")]
        stores += [await briefly(tmp_path, file, ramp, plant="live", resume=True)]
        stores += [await briefly(tmp_path, file, plant="live", resume=True)]
    first, second, third = map(heat, stores)
    assert first["time_s"][-1] < second["time_s"][0] < third["time_s"][0]
    assert (second["mode"][0], second["u.command"][0]) == ("auto", 20)
    assert 60 < third["T.setpoint"][0] < third["T.setpoint"][-1] < 61
    saved = stores[2].states()["heat"]["orders"]["change"]
    assert (saved["limits"]["u"]["max"], saved["tuning"]) == (70, {"gamma": [3]})
    for store in stores:
        await assert_replays(store)


async def test_resume_keeps_what_the_model_has_learnt(tmp_path):
    run = endless("imc", estimator="measured", **STEADY) | {"plant": {"parameters": {"load": 1}}}
    file = write(tmp_path, run | {"speed": 4})
    session = execution(tmp_path, file)
    async with running(session) as task:
        await until(lambda: session.time > 6)
    learnt = task.result().states()["heat"]["laws"][0]["estimator"]["parameters"]
    session = execution(tmp_path, file, resume=True)
    async with running(session):
        drift = session.loops["heat"].law.compensator.sample.parameters[-1]
    assert learnt[-1] > 0.3
    assert drift == pytest.approx(learnt[-1], abs=0.2)


async def test_resume_keeps_a_fault_and_a_cascades_setpoint(tmp_path):
    run = cascade(faults={"trip": "T > 51"}) | {"speed": 20, "duration": "9 h"}
    file = write(tmp_path, run)
    before = heat(await briefly(tmp_path, file))
    after = Recording(await briefly(tmp_path, file, resume=True))
    assert set(after["heat"]["mode"]) == {"fault"}
    assert after.summary["loops"]["heat"]["fault"] == "trip: T > 51"
    assert after["heat"]["T.setpoint"][0] == before["T.setpoint"][-1] != 55


async def test_a_run_that_ends_before_its_first_tick_can_still_be_resumed(tmp_path):
    file = write(tmp_path, endless(sample_time="1000 s", integral_time="5 h"))
    async with running(execution(tmp_path, file)):
        pass
    for _ in range(2):
        session = execution(tmp_path, file, resume=True)
        session.stop()
        assert (await session.run()).facts["resumed"]


@pytest.mark.parametrize("why", ["old", "has changed", "no earlier", "its plant was simulated"])
async def test_resume_otherwise_starts_afresh_in_advisory_and_says_why(tmp_path, monkeypatch, why):
    run = endless(mode="auto", top={"links": {"plc": link("modbus+tcp", port=free_port())}})
    file = write(tmp_path, run)
    async with serving(file) as plant:
        if why != "no earlier":
            await briefly(tmp_path, file, plant="simulated" if "plant" in why else "live", speed=20)
        if why == "old":
            later = vars(time) | {"time": lambda: time.time() + 61}
            monkeypatch.setattr(stamps, "time", SimpleNamespace(**later))
        if why == "has changed":
            write(tmp_path, run | {"description": "another"})
        plant.commands["u"] = 44.0
        with capture_logs() as logs:
            record = heat(await briefly(tmp_path, file, plant="live", resume=True))
    assert (record["time_s"][0], record["mode"][0], plant.commands["u"]) == (0, "advisory", 44)
    assert [log for log in logs if "afresh in advisory" in log["event"] and why in log["event"]]


@pytest.mark.parametrize("trouble", ["disk is full", "stalled"])
async def test_a_failing_disk_is_an_alarm_and_control_goes_on(tmp_path, monkeypatch, trouble):
    failing, mended, write_batch = threading.Event(), threading.Event(), Recorder._write

    def troubled(recorder, batch):
        connection = recorder._connection
        if failing.is_set() and trouble == "stalled":
            mended.wait()
        full = failing.is_set() and not mended.is_set()
        connection.execute(f"PRAGMA max_page_count = {1 if full else 10**6}")
        write_batch(recorder, batch)

    monkeypatch.setattr(Recorder, "_write", troubled)
    session = execution(tmp_path, endless(**STEADY))
    async with running(session) as task:
        failing.set()
        try:
            await until(lambda: trouble in str(session.status()["alarms"]))
            await session.change(None, {"setpoint": {"T": 40}}, "operator")
            await until(lambda: session.loops["heat"].values[1] < 42)
        finally:
            mended.set()
        await until(lambda: not session.status()["alarms"])
    recording = Recording(task.result())
    assert [active for _, active in alarms(recording, "disk")][-2:] == [True, False]
    await assert_replays(task.result())  # so no row is missing
    with contextlib.closing(sqlite3.connect(recording.path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
