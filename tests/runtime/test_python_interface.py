import asyncio
import gc
import math

import numpy as np
import pytest

import stirloop
from tests.building import model_tables, run

LOOP = {"law": "shortest_horizon", "sample_time": "1 s", "setpoint": {"y": 1}, "gamma": [20]}


def controller(**limits):
    return run("first_order", **LOOP, manipulate={"u": limits}).controller("main")


@pytest.mark.parametrize("name", ["kravaris_deadtime", "peterson_ramp", "kalman_bioreactor"])
def test_a_loop_of_ones_own_makes_the_runtimes_moves(name):
    loaded = stirloop.load(name)
    tables = loaded._plan.sources.document.data | {"duration": "70 min"}
    (record,) = stirloop.Run(tables).simulate().values()
    own, (y,), (u,) = loaded.controller(), record.layout.controlled, record.layout.manipulated
    readings = [name for name in record.layout.signals if name != u]
    moves = [
        own.step(dict(zip(readings, row, strict=True)))
        for row in zip(*map(record.get, readings), strict=True)
    ]
    assert [move.inputs[u] for move in moves] == list(record[u])
    assert {move.status for move in moves} == {"ok"}
    assert y in readings


def test_a_move_is_limited_and_says_what_was_requested():
    move = controller(max=1, max_rate=0.25).step({"y": 0.0})
    assert (move.inputs, move.requested) == ({"u": 0.25}, {"u": 2.5})


@pytest.mark.parametrize("bad", [None, math.nan, math.inf])
def test_a_bad_reading_is_ridden_through_and_said_so(bad):
    steady, disturbed = controller(), controller()
    assert disturbed.step({"y": bad})[::2] == ({"u": 0}, "bad_reading")
    first = steady.step({"y": 0})
    assert disturbed.step({"y": 0}) == first
    y = 2 * first.inputs["u"] * (1 - math.exp(-0.01))
    move = disturbed.step({"y": bad})
    assert move.status == "bad_reading"
    assert move.inputs == pytest.approx(steady.step({"y": y}).inputs)


def test_a_late_call_advances_by_the_whole_gap():
    late = controller()
    u = late.step({"y": 0}).inputs["u"]
    y = 2 * u * (1 - math.exp(-0.05))
    assert late.step({"y": y}, samples=5).inputs["u"] == pytest.approx(2.5 - 2 * y)


@pytest.mark.parametrize(
    ("readings", "setpoint", "message"),
    [
        ({"x": 0}, None, "'y' is missing"),
        ({"y": 0}, {"Y": 1}, "did you mean 'y'"),
        ({"y": 0}, {"y": math.nan}, "not finite"),
        ({"y": 0, "U": 1}, None, "did you mean 'u'"),
    ],
)
def test_a_wrong_call_is_refused(readings, setpoint, message):
    with pytest.raises(stirloop.InputError, match=message):
        controller().step(readings, setpoint)


def test_a_model_and_run_built_in_python_record_and_replay_like_files(cli, tmp_path):
    model = model_tables({"y": "(u - y) / tau"}, parameters={"tau": np.float64(5)})
    built = run(model, "30 s", **LOOP, manipulate={"u": {}})
    first = built.simulate(record="run.sqlite")
    assert list(built.simulate()["main"]["u"]) == list(first["main"]["u"])
    assert list(stirloop.Recording(tmp_path / "run.sqlite")["main"]["y"]) == list(
        first["main"]["y"]
    )
    assert cli("replay", "run.sqlite").status == 0
    with pytest.raises(stirloop.InputError, match="never overwritten"):
        built.simulate(record="run.sqlite")
    with pytest.raises(KeyError, match=r"did you mean .y\.true."):
        first["main"]["y.tru"]


def test_a_temporary_recording_lasts_as_long_as_anything_uses_it():
    recording = run("first_order", **LOOP, manipulate={"u": {}}).simulate()
    path, record = recording.path, recording["main"]
    del recording
    gc.collect()
    assert len(record["y"]) == 2
    del record
    gc.collect()
    assert not path.exists()


async def test_simulate_works_inside_an_event_loop_as_in_a_notebook():
    assert len(run("first_order", **LOOP, manipulate={"u": {}}).simulate()["main"]["y"]) == 2


async def test_execute_can_be_changed_watched_and_stopped():
    endless = run("first_order", "1000 h", **LOOP, manipulate={"u": {"safe": 0}})
    task = asyncio.create_task(endless.execute(speed=10))
    await asyncio.sleep(0)
    await endless.set(setpoint={"y": 3})
    async with asyncio.timeout(30):
        while endless.status()["loops"]["main"]["outputs"]["y"]["setpoint"] != 3:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
    endless.stop()
    recording = await task
    assert recording.summary["ended"] == "stopped"
    assert [event.kind for event in recording.events][-1] == "safe"
