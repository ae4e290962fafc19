import asyncio
import threading

import numpy as np
import pytest

import stirloop
from stirloop.controllers.pid import Pid
from stirloop.controllers.registry import LAWS
from stirloop.runtime.recording.reader import Store
from tests.runtime.loop.test_cascade import cascade
from tests.runtime.rig import (
    PATIENCE_S,
    alarms,
    assert_replays,
    at,
    endless,
    execution,
    fault,
    link,
    modes,
    reactor,
    running,
    simulate,
    until,
)


def with_analyser(*events, trip="T > 70 or c > 3"):
    keys = {"measure": ["c"], "interval": {"c": "15 s"}, "faults": {"trip": trip}}
    run = reactor("imc", *events, **keys)
    run["model"]["outputs"] = {"c": "T / 50"}
    return run


@pytest.mark.parametrize("trip", ["T > 70 or c > 3", "max(T - 70, c - 3) > 0"])
def test_a_trip_fires_while_its_analyser_is_between_results(tmp_path, trip):
    run = with_analyser(fault(4, "bad", 14, signal="c"), at(8, plant={"load": 30}), trip=trip)
    record = simulate(tmp_path, run | {"duration": "12 s"})["heat"]
    assert modes(record) == [(0, "auto"), (np.argmax(record["T"] > 70), "fault")]


def test_a_trip_that_cannot_be_judged_is_an_alarm_and_after_its_allowance_a_fault(tmp_path):
    recording = simulate(tmp_path, with_analyser(fault(4, "bad", 99, signal="c")))
    assert alarms(recording, "unjudged.T > 70 or c > 3") == [(4, True)]
    assert modes(recording["heat"]) == [(0, "auto"), (4 + 15 + 3, "fault")]


def test_a_trip_that_has_no_answer_for_good_readings_is_a_fault_too(tmp_path):
    record = simulate(tmp_path, reactor(faults={"trip": "sqrt(52 - T) > 9"}))["heat"]
    assert modes(record) == [(0, "auto"), (np.argmax(record["T"] > 52) + 3, "fault")]


def test_an_outer_loops_trip_sees_the_measurement_and_not_the_inner_setpoint(tmp_path):
    run = cascade(at(20, plant={"load": 20})) | {"duration": "30 s"}
    run["loops"]["outer"]["faults"] = {"trip": "T > 75"}
    recording = simulate(tmp_path, run)
    outer = recording["outer"]
    assert outer["T.measured"].tolist() == recording["heat"]["T"][::2].tolist()
    assert modes(outer) == [(0, "auto"), (2 * np.argmax(outer["T.measured"] > 75), "fault")]
    asyncio.run(assert_replays(Store(recording.path)))


def test_a_reading_that_trips_does_not_reach_the_estimator(tmp_path):
    run = reactor("imc", estimator="ekf", faults={"trip": "T > 70"})
    run["model"] = run["model"] | {"states": {"x": 50.0}, "outputs": {"T": "x + load"}}
    run["model"]["derivatives"] = {"x": "0.2 * (u - x)"}
    run["events"] = [at(9.5, plant={"load": 3000}), at(10.5, plant={"load": 0})]
    record = simulate(tmp_path, run)["heat"]
    assert record["T"][10] > 3000
    assert record["x.estimate"] == pytest.approx(record["x.true"], abs=0.01)


def test_in_simulation_an_event_still_clears_a_trip_and_the_run_warns(tmp_path):
    events = at(5, plant={"load": 30}), at(6, plant={"load": 0}), at(15, mode="auto")
    recording = simulate(tmp_path, reactor("pid", *events, faults={"trip": "T > 70"}))
    assert modes(recording["heat"]) == [(0, "auto"), (6, "fault"), (15, "auto")]
    (warning,) = [event for event in recording.events if event.kind == "warning"]
    assert (warning.time_s, "on a live plant it would not" in warning.data["text"]) == (15, True)


@pytest.mark.parametrize(
    ("trip", "warning"),
    [
        ("T > 140", None),
        ("T > 160", "T > 160 can never fire: it holds only where T is outside its tag's valid"),
        ("T > 160 or u > 80", "a part of T > 160 or u > 80 can never fire"),
        ("T > 80 and T < 60", "can never fire: it holds for no value of T"),
    ],
)
def test_a_trip_that_can_never_fire_draws_a_warning(trip, warning):
    plc = link("modbus+tcp")
    plc["tags"]["T"]["valid"] = [0, 150]
    found = stirloop.Run(reactor(faults={"trip": trip}, top={"links": {"plc": plc}})).warnings
    assert [warning in text for text in found if "trip:" in text] == [True] * bool(warning)


@pytest.mark.parametrize("speed", [5, 100])
async def test_a_plug_in_law_that_hangs_delays_no_trip_and_the_run_replays(
    tmp_path, monkeypatch, speed
):
    """At 100 samples a second, a law of our own would run in the event loop."""
    released, compute = threading.Event(), Pid.compute

    def hanging(law):
        assert law.sample.time < 3 or released.wait(PATIENCE_S)
        return compute(law)

    monkeypatch.setattr(Pid, "compute", hanging)
    monkeypatch.setattr(LAWS, "is_built_in", lambda name: False)
    policy = {"trip": "T > 70", "ride_through": 10**6, "overruns": 10**6}
    run = endless("pid", at(speed + 3, plant={"load": 30}), faults=policy, top={"speed": speed})
    session = execution(tmp_path, run)
    async with running(session) as task:
        await until(lambda: session.status()["loops"]["heat"]["inputs"]["u"]["value"] == 20)
        released.set()
    (trip,) = stirloop.Recording(task.result()).summary["loops"]["heat"]["trips"]
    assert (trip["kind"], trip["signal"], trip["text"]) == ("trip", "T", "T > 70")
    await assert_replays(task.result())
