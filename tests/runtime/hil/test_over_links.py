"""Whole runs over real sockets and pseudo-terminals."""

import asyncio
import contextlib
import json
import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from stirloop.drivers.interface import Demand, Quality
from stirloop.drivers.server import Bind
from stirloop.runtime.hil.serving import ServedPlant
from stirloop.runtime.operation import plant_execution
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.recording.reader import Store
from stirloop.runtime.run import Recording
from stirloop.runtime.sources import Sources
from tests.runtime.rig import (
    PATIENCE_S,
    assert_replays,
    command,
    endless,
    execution,
    fault,
    free_port,
    link,
    modes,
    reactor,
    running,
    simulate,
    until,
    write,
)

THREE_LAWS = "shortest_horizon", "model_state_feedback", "nonlinear_dmc"
IMPERFECT = {
    "parameters": {"load": 0.3},
    "noise": {"T": 0.01},
    "deadtime": {"T": "0.5 s"},
    "actuators": {"u": {"lag": "0.3 s"}},
}


@contextlib.asynccontextmanager
async def plant_in_this_process(plan, speed):
    """The servers of the plant's own process, without the seconds that it takes to start."""
    served = ServedPlant(plan, plan.plant(speed), Bind(private=True))

    class Handle:
        advance_to = served.advance_to

        async def release(time):
            served.release(speed, time)

    async with served.serving(), asyncio.TaskGroup() as group:
        Handle.urls = served.urls
        going = group.create_task(served.keep_going() if speed < math.inf else asyncio.sleep(0))
        yield Handle
        going.cancel()


@pytest.fixture
def _quick_plant(monkeypatch):
    monkeypatch.setattr(plant_execution, "PlantProcess", plant_in_this_process)


@pytest.mark.usefixtures("_quick_plant")
@pytest.mark.parametrize(
    ("protocol", "law"),
    [(protocol, law) for protocol in ("opc.tcp", "modbus+tcp") for law in THREE_LAWS]
    + [("modbus+rtu", "nonlinear_dmc"), ("serial", "shortest_horizon")] * (os.name == "posix"),
)
def test_a_lockstep_run_equals_the_simulated_one(tmp_path, protocol, law):
    top = {"links": {"plc": link(protocol)}, "plant": IMPERFECT}
    file = write(tmp_path, reactor(law, top=top, deadtime={"T": "0.5 s"}))
    wired, direct = simulate(tmp_path, file, "served")["heat"], simulate(tmp_path, file)["heat"]
    assert modes(wired) == [(0, "auto")]
    assert wired["T"][-1] == pytest.approx(55, abs=0.1)
    # Near 55 a float32 has steps of 3.8e-6, and the loop's gain multiplies them for the input.
    assert wired["T"] == pytest.approx(direct["T"], abs=1e-5, rel=0)
    assert wired["u"] == pytest.approx(direct["u"], abs=4e-5, rel=0)


def test_lockstep_from_the_command_line_survives_a_dropped_link(tmp_path, cli):
    run = reactor("imc", fault(5, "drop", 2), top={"links": {"plc": link("modbus+tcp")}})
    result = cli("run", write(tmp_path, run), "--lockstep", "--record", "out.sqlite")
    record = Recording(tmp_path / "out.sqlite")["heat"]
    assert result.status == 0
    assert np.flatnonzero(np.isnan(record["T"])).tolist() == [5, 6]
    assert record["u"] == pytest.approx(simulate(tmp_path, run)["heat"]["u"], abs=4e-5, rel=0)


def test_in_lockstep_the_stop_waits_for_slow_actuators_on_two_links(tmp_path):
    run = reactor(top={"plant": {"actuators": {name: {"lag": "3 s"} for name in "uv"}}})
    run["model"]["inputs"]["v"], run["model"]["states"]["y"] = {"initial": 0.0}, {"initial": 0.0}
    run["model"]["derivatives"]["y"] = "v - y"
    other = {"setpoint": {"y": 1}, "manipulate": {"v": {"min": 0, "max": 2, "safe": 0}}}
    run["loops"]["other"] = run["loops"]["heat"] | other
    run["links"] = {"one": link("modbus+tcp"), "two": link("modbus+tcp", ("y", "v"), specials=())}
    assert simulate(tmp_path, run | {"duration": "8 s"}, "served").summary["passed"]


@pytest.mark.usefixtures("_quick_plant")
async def test_a_troubled_real_time_run_over_opc_ua_replays_bit_for_bit(tmp_path):
    events = fault(8, "slow", 12, delay="80 ms"), fault(30, "drop", 10)
    top = {"links": {"plc": link("opc.tcp")}, "plant": IMPERFECT}
    run = endless("nonlinear_dmc", *events, top=top, faults={"latch": False}, estimator="ekf")
    session = execution(tmp_path, run, "served")
    async with running(session) as task:
        loop = session.loops["heat"]
        await until(lambda: session.time > 45 and not session.links["plc"].trouble)
        for change in ({"mode": "manual", "manual": {"u": 44}}, {"mode": "auto"}):
            await session.change(None, change, "operator")
            await until(lambda change=change: loop.mode == change["mode"])
        since = session.time
        await until(lambda: session.time > since + 8)
    record = Recording(task.result())["heat"]
    assert record["loop.missed"].sum()
    assert "bad" in record["T.quality"]
    await assert_replays(task.result())


@pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc")
def test_the_demo_reaches_its_setpoint_and_leaves_no_process(tmp_path):
    def working_here():
        found = []
        for path in Path("/proc").glob("[0-9]*/cwd"):
            with contextlib.suppress(OSError):
                found += [path] * (path.readlink() == tmp_path.resolve())
        return found

    with command("demo", "--json", cwd=tmp_path) as process:
        assert working_here()
        summary = json.loads(process.communicate(timeout=2 * PATIENCE_S)[0])
    assert (process.returncode, summary["plant"]) == (0, "served"), summary
    assert summary["loops"]["temperature"]["final"]["T"] == pytest.approx(322, abs=0.2)
    assert not working_here()


def test_an_unreachable_plant_gives_status_3_and_no_recording(tmp_path, cli):
    links = {
        "one": link("opc.tcp", ["T"], free_port(), ()),
        "two": link("modbus+tcp", ["u"], free_port()),
    }
    result = cli("run", write(tmp_path, reactor(top={"links": links})))
    assert result.status == 3
    assert "links.one" in result.err
    assert "links.two" in result.err
    assert not list(tmp_path.glob("*.sqlite"))


async def test_check_connect_reports_every_failing_tag_and_writes_nothing(tmp_path, cli):
    plc = link("opc.tcp", port=free_port())
    plan = Plan(Sources.read(file := write(tmp_path, reactor(top={"links": {"plc": plc}}))))
    served = ServedPlant(plan, plan.plant(1), Bind())
    served.plant.command = served.plant.beat = lambda *_: pytest.fail("it wrote")
    async with served.serving():
        assert (await asyncio.to_thread(cli, "check", file, "--connect")).status == 0
        plc["tags"]["T"]["valid"] = [0, 1]
        plc["tags"]["u"]["readback"] = plc["permit"] = {"node": "ns=2;s=absent"}
        write(tmp_path, reactor(top={"links": {"plc": plc}}))
        result = await asyncio.to_thread(cli, "check", file, "--connect", "--json")
    assert result.status == 3
    failing = [error.split(":")[0] for error in result.json["errors"]]
    assert failing == ["links.plc.tags.T", "links.plc.tags.u.readback", "links.plc.permit"]


@pytest.mark.parametrize("play", [False, True])
async def test_serve_in_lockstep_advances_once_a_beat(tmp_path, play):
    links = {"plc": link("modbus+tcp", port=free_port())}
    run = reactor("pid", fault(3, "bad", 1, signal="T"), top={"links": links, "duration": "5 s"})
    store = await execution(tmp_path, file := write(tmp_path, run)).run()
    record = Recording(Store(store.path))["heat"]
    options = ["--play", store.path] * play
    (plc,), seen = Plan(Sources.read(file)).make_links(lambda: 0.0).values(), []
    with command("serve", file, "--lockstep", "1 s", "--json", *options, cwd=tmp_path) as process:
        assert json.loads(process.stdout.readline()) == {"links": {"plc": links["plc"]["url"]}}
        await plc.open()
        for time, value in enumerate(record["u"]):
            await asyncio.sleep(0.03)  # which must not move the plant
            seen += await plc.read(("T",), time)
            await plc.write([Demand("u", 0.0 if play else value)], time, True)
        (after_the_end,) = await plc.read(("T",), 6)
        await plc.close()
        process.terminate()
        assert process.wait(PATIENCE_S) == 0
    assert [x.value for x in seen] == pytest.approx(record["T"], abs=1e-5, rel=0, nan_ok=True)
    assert (after_the_end.quality is Quality.BAD) == play
