"""Each row of the table in docs/reference/faults.md, on the virtual clock."""

import math

import numpy as np
import pytest

from benchmarks.reactor import FALLBACK
from stirloop.controllers.analytic.imc import Imc
from tests.runtime.rig import alarms, at, fault, limited, link, modes, reactor, simulate

WATCHED = {"plant": {"watchdog": {"timeout": "3 s", "shed": {"u": 12}}}}


@pytest.mark.parametrize(
    ("kind", "alarm"),
    [
        ("bad", "reading.T"),
        ("uncertain", "reading.T"),
        ("drop", "reading.T"),
        ("refuse", "write"),
        ("unacknowledged", "write"),
    ],
)
def test_three_samples_are_ridden_through_and_four_latch_a_fault(tmp_path, kind, alarm):
    events = fault(3, kind, 3), fault(12, kind, 4), at(22, mode="auto")
    recording = simulate(tmp_path, reactor("imc", *events, manipulate=limited(max_rate=1)))
    record = recording["heat"]
    due = 16 if alarm == "write" else 15
    assert modes(record) == [(0, "auto"), (due, "fault"), (22, "auto")]
    assert record["u"][[16, 22, 23]].tolist() == [20, 20, 21]  # only the safe value may jump
    assert alarms(recording, alarm) == [(3, True), (6, False), (12, True), (16, False)]
    assert alarms(recording, "fault") == [(due, True), (22, False)]


def test_a_perfect_model_rides_through_as_if_nothing_had_happened(tmp_path):
    clean = simulate(tmp_path, reactor("imc"))["heat"]["u"]
    blind = simulate(tmp_path, reactor("imc", fault(2, "bad", 3, signal="T")))["heat"]["u"]
    assert np.ptp(clean[1:5]) > 0.5
    assert blind == pytest.approx(clean, abs=0.02)


def test_uncertain_readings_can_be_accepted(tmp_path):
    run = reactor("pid", fault(3, "uncertain", 20), faults={"accept_uncertain": True})
    assert modes(simulate(tmp_path, run)["heat"]) == [(0, "auto")]


def test_a_frozen_reading_goes_stale(tmp_path):
    plc = link("modbus+tcp", specials=())
    plc["tags"]["T"]["stale_after"] = "3 s"
    run = reactor("pid", fault(4.5, "frozen", 99, signal="T"), top={"links": {"plc": plc}})
    recording = simulate(tmp_path, run)
    assert modes(recording["heat"]) == [(0, "auto"), (10, "fault")]
    assert "stale" in recording.summary["loops"]["heat"]["fault"]
    assert not recording.summary["passed"]


def test_without_the_latch_a_fault_ends_with_its_cause_but_a_trip_does_not(tmp_path):
    events = fault(2, "bad", 3), at(10, plant={"load": 30}), at(12, plant={"load": 0})
    policy = {"latch": False, "ride_through": 1, "trip": "T > 70"}
    record = simulate(tmp_path, reactor("pid", *events, faults=policy))["heat"]
    assert modes(record) == [(0, "auto"), (3, "fault"), (5, "auto"), (12, "fault")]
    assert record["T"][11] < 70 < record["T"][12]
    assert record["T"][-1] < 30


def test_a_trip_believes_an_uncertain_reading_and_cannot_be_resumed_while_it_holds(tmp_path):
    events = fault(5, "uncertain", 2), at(5, plant={"load": 30}), at(8, mode="auto")
    record = simulate(
        tmp_path, reactor("pid", *events, faults={"trip": "T > 70"}) | {"duration": "9 s"}
    )["heat"]
    assert modes(record) == [(0, "auto"), (6, "fault")]


def test_an_input_without_a_safe_value_is_left_alone_in_fault(tmp_path):
    record = simulate(tmp_path, reactor("pid", fault(5, "bad", 4), manipulate={"u": {}}))["heat"]
    assert np.isnan(record["u.command"][8:]).all()


def test_asking_for_auto_again_and_again_does_not_put_off_a_fault(tmp_path):
    nagging = [at(time, mode="auto") for time in range(3, 8)]
    record = simulate(tmp_path, reactor("pid", fault(3, "refuse", 99), *nagging))["heat"]
    assert modes(record) == [(0, "auto"), (7, "fault")]


@pytest.mark.parametrize(("response", "last"), [("alarm", "auto"), ("fault", "fault")])
def test_a_stuck_actuator_is_noticed_and_winds_nothing_up(tmp_path, response, last):
    run = reactor("pid", fault(0, "stuck", 20), faults={"readback": response})
    recording = simulate(tmp_path, run)
    record = recording["heat"]
    assert alarms(recording, "readback.u")[0] == (4, True)
    assert record["mode"][-1] == last
    assert np.nanmax(record["u.command"][:20]) <= record["u.command"][0] + 1e-9


def test_a_lagging_actuator_raises_no_alarm(tmp_path):
    plant = {"actuators": {"u": {"lag": "6 s"}}}
    run = reactor("pid", mode="manual", manual={"u": 80}, top={"plant": plant})
    assert not alarms(simulate(tmp_path, run), "readback.u")


@pytest.fixture(params=["raises", "diverges"])
def failing_law(request, monkeypatch):
    """IMC fails from 5 s until 15 s."""
    compute = Imc.compute

    def failing(law):
        if 5 <= law.sample.time < 15:
            return [1 / 0 if request.param == "raises" else math.inf]
        return compute(law)

    monkeypatch.setattr(Imc, "compute", failing)


@pytest.mark.usefixtures("failing_law")
class TestFailingLaw:
    def test_holds_the_input_and_then_goes_to_fault(self, tmp_path):
        record = simulate(tmp_path, reactor("imc"))["heat"]
        assert modes(record) == [(0, "auto"), (8, "fault")]
        assert record["u"][5:9].tolist() == [record["u"][4]] * 3 + [20]

    def test_hands_over_to_the_fallback_until_auto_is_asked_for(self, tmp_path):
        recording = simulate(tmp_path, reactor("imc", at(25, mode="auto"), fallback=FALLBACK))
        record = recording["heat"]
        assert modes(record) == [(0, "auto")]
        assert alarms(recording, "fallback") == [(8, True), (25, False)]
        assert record["u"][8] == record["u"][7] != record["u"][9]
        assert record["u"][25] == record["u"][24]
        assert record["T"][24] == pytest.approx(55, abs=0.2)

    def test_is_only_an_alarm_in_manual(self, tmp_path):
        recording = simulate(tmp_path, reactor("imc", mode="manual"))
        assert modes(recording["heat"]) == [(0, "manual")]
        assert alarms(recording, "law") == [(5, True), (15, False)]


def test_repeated_overruns_are_an_alarm_and_then_a_fault(tmp_path):
    run = reactor("pid", fault(4, "slow", 99, delay="1.5 s"), faults={"overruns": 4})
    recording = simulate(tmp_path, run)
    assert alarms(recording, "overrun") == [(10, True)]
    assert modes(recording["heat"]) == [(0, "auto"), (14, "fault")]


def test_bursts_of_overruns_close_together_are_one_alarm(tmp_path):
    bursts = [fault(start, "slow", 0.7, delay="0.15 s") for start in (1, 3, 5)]
    recording = simulate(tmp_path, reactor("pid", *bursts, sample_time="0.1 s"))
    assert alarms(recording, "overrun") == [(1.6, True), (10.8, False)]


def test_a_move_from_readings_older_than_the_ride_through_is_not_sent(tmp_path):
    record = simulate(tmp_path, reactor("pid", fault(2, "slow", 1, delay="4.5 s")))["heat"]
    assert record["time_s"][2:4].tolist() == [2, 7]
    assert record["u.outcome"][1:4].tolist() == ["applied", "refused", "applied"]


def test_a_model_that_drifts_from_the_measurement_is_a_fault(tmp_path):
    run = reactor("imc", at(10, plant={"load": 3}), faults={"model_error": {"T": 4}})
    recording = simulate(tmp_path, run)
    assert alarms(recording, "model")[0] == (12, True)  # 15 (1 - exp(-t / 5)) passes 4 at 1.6 s
    assert modes(recording["heat"]) == [(0, "auto"), (15, "fault")]


@pytest.mark.parametrize(
    ("event", "last_beat"), [(fault(6, "bad", 4, signal="T"), 8), (at(9, mode="advisory"), 8)]
)
def test_the_heartbeat_stops_in_fault_and_in_advisory(tmp_path, event, last_beat):
    readback = simulate(tmp_path, reactor("pid", event, top=WATCHED))["heat"]["u.readback"]
    assert np.flatnonzero(readback == 12)[0] == last_beat + 3


def test_the_heartbeat_goes_on_while_the_permit_is_withheld(tmp_path):
    run = reactor("pid", at(5, permit=False), top=WATCHED)
    assert 12 not in simulate(tmp_path, run)["heat"]["u.readback"]


@pytest.mark.parametrize("delay", ["3.5 s", "8.5 s"])
def test_after_a_stall_the_loop_goes_on_from_where_the_plant_has_shed_to(tmp_path, delay):
    events = fault(10, "slow", 1, delay=delay), fault(10, "refuse", 4)
    record = simulate(tmp_path, reactor("imc", *events, top=WATCHED))["heat"]
    assert record["u.readback"][11] == record["u.command"][11] == 12 < record["u.command"][12]


def test_after_a_stall_a_bad_reading_is_not_ridden_through(tmp_path):
    events = fault(10, "slow", 1, delay="8.5 s"), fault(19, "bad", 1)
    record = simulate(tmp_path, reactor("imc", *events))["heat"]
    assert modes(record) == [(0, "auto"), (19, "fault")]
