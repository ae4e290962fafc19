import itertools

import numpy as np
import pytest

from benchmarks.reactor import TUNINGS
from stirloop.controllers.registry import LAWS as REGISTERED
from tests.runtime.rig import LAWS, alarms, at, fault, limited, modes, reactor, simulate

ADVISORY, MANUAL, AUTO, FAULT = STATES = "advisory", "manual", "auto", "fault"
# What happens at 8 s, and the mode at 14 s of a loop that was in each of STATES.
EVENTS = {
    "advisory": (at(8, mode=ADVISORY), [ADVISORY] * 4),
    "manual": (at(8, mode=MANUAL), [MANUAL] * 4),
    "auto": (at(8, mode=AUTO), [AUTO] * 4),
    "setpoint": (at(8, setpoint={"T": 52}), STATES),
    "limits": (at(8, limits={"u": {"max": 80}}), STATES),
    "tuning": (at(8, tuning={"gain": 2}), STATES),
    "no permit": (at(8, permit=False), [ADVISORY] * 3 + [FAULT]),
    "brief bad reading": (fault(8, "bad", 3), STATES),
    "bad reading": (fault(8, "bad", 4), [ADVISORY] + [FAULT] * 3),
    "lost link": (fault(8, "drop", 4), [ADVISORY] + [FAULT] * 3),
    "lasting bad reading": (fault(8, "bad", 9), [FAULT] * 4),
    "refused write": (fault(8, "refuse", 4), [ADVISORY] + [FAULT] * 3),
    "trip": (at(8, plant={"load": 25}), [FAULT] * 4),
}


@pytest.mark.parametrize(("state", "event"), list(itertools.product(STATES, EVENTS)))
def test_every_mode_against_every_event(tmp_path, state, event):
    happening, outcomes = EVENTS[event]
    before = [fault(1, "bad", 4)] if state == FAULT else []
    first = AUTO if state == FAULT else state
    run = reactor("pid", *before, happening, mode=first, faults={"trip": "T > 80"})
    record = simulate(tmp_path, run | {"duration": "14 s"})["heat"]
    expected = outcomes[STATES.index(state)]
    assert (record["mode"][7], record["mode"][14]) == (state, expected)
    command = record["u.command"][14]
    if expected == ADVISORY or (state == ADVISORY and expected == FAULT) or event == "no permit":
        assert np.isnan(command)
    elif expected == FAULT:
        assert command == 20
    elif expected == MANUAL:
        assert command == record["u"][7]
    else:
        assert command == pytest.approx(record["u.requested"][14])


def test_the_tests_know_every_law():
    assert set(LAWS) == set(REGISTERED.names())


@pytest.mark.parametrize("load", [0, 2])
@pytest.mark.parametrize("law", LAWS)
def test_transfers_are_bumpless_away_from_setpoint_and_under_a_disturbance(tmp_path, law, load):
    events = [
        at(2, plant={"load": load}),
        at(5, mode=AUTO),
        at(11, mode=MANUAL, manual={"u": 30}),
        at(16, mode=AUTO),
        fault(22, "bad", 4),
        at(28, mode=AUTO),
        at(34, tuning=TUNINGS[law][1]),
    ]
    run = reactor(law, *events, mode=ADVISORY, setpoint={"T": 70}, batch_s=42)
    run |= {"duration": "40 s", "plant": {"initial": {"u": 41}}}
    if law == "batch_target":  # its every move simulates the rest of the batch
        run["model"]["derivatives"]["T"] = "0.02 * (u - T) + load / 10"
    record = simulate(tmp_path, run)["heat"]
    applied = record["u"]
    assert (applied[4], applied[15], applied[27]) == (41, 30, 20)
    for tick in (5, 16, 28, 34):
        assert record["mode"][tick] == AUTO
        assert abs(applied[tick] - applied[tick - 1]) <= 0.01 * 80
        assert applied[tick + 5] == pytest.approx(np.clip(record["u.requested"][tick + 5], 10, 90))
    assert abs(record["u.requested"][16] - 30) > 5  # there was a bump to avoid


def test_a_transfer_waits_for_its_writes_to_arrive(tmp_path):
    run = reactor("pid", at(5, mode=AUTO), fault(5, "refuse", 3), mode=MANUAL, setpoint={"T": 75})
    applied = simulate(tmp_path, run)["heat"]["u"]
    assert applied[8] == 50 < applied[9]


def test_a_run_starts_from_the_plants_input_and_not_the_models(tmp_path):
    run = reactor("imc", manipulate=limited(max_rate=1), top={"plant": {"initial": {"u": 30}}})
    assert simulate(tmp_path, run)["heat"]["u"][:3].tolist() == [31, 32, 33]


@pytest.mark.parametrize("keys", [{}, {"interval": {"T": "10 s"}}])
def test_nothing_is_written_before_good_readings(tmp_path, keys):
    run = reactor("imc", fault(0, "bad", 3, signal="T"), **keys)
    commands = simulate(tmp_path, run)["heat"]["u.command"]
    assert np.isnan(commands[:3]).all()
    assert commands[3] > 50


def test_the_plant_grants_and_withdraws_control(tmp_path):
    events = at(0, permit=False), at(4, permit=True), at(12, permit=False, plant={"u": 35})
    recording = simulate(tmp_path, reactor("pid", *events, at(16, permit=True)))
    record = recording["heat"]
    assert modes(record) == [(0, ADVISORY), (4, AUTO), (12, ADVISORY), (16, AUTO)]
    assert record["u.command"][[4, 16]].tolist() == [50, 35]
    assert set(record["loop.requested_mode"]) == {AUTO}
    assert alarms(recording, "permit") == [(0, True), (4, False), (12, True), (16, False)]


def test_an_old_manual_value_never_comes_back(tmp_path):
    events = [
        at(2, limits={"u": {"max": 60}}),
        at(4, limits={"u": {"max": 90}}),
        fault(8, "bad", 4),
        at(14, mode=MANUAL),
    ]
    run = reactor("pid", *events, mode=MANUAL, manual={"u": 70})
    assert simulate(tmp_path, run)["heat"]["u"][[1, 3, 7, 20]].tolist() == [70, 60, 60, 20]
