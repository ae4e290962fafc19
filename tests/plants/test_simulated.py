"""The plant behind `serve` and simulations, on y' = (2 u - y) / 100 s."""

import math

import numpy as np
import pytest

from stirloop.drivers.interface import Outcome, Quality
from stirloop.drivers.simulated import actuate, sense
from stirloop.plants.builtin import load_model
from stirloop.plants.settings import PlantEvent, PlantSettings
from stirloop.plants.simulated import SimulatedPlant
from tests.runtime.rig import fault


def stepped(*events, **settings):
    """u steps to 1 at time 0."""
    events = [PlantEvent.parse(event) for event in events]
    plant = SimulatedPlant(load_model("first_order"), PlantSettings.parse(settings), events)
    plant.command("u", 1.0)
    return plant


def measured(plant, name, until):
    for time in range(int(plant.time), until + 1):
        plant.advance_to(time)
    return plant.measure(name)


def response(time):
    return pytest.approx(2 * -math.expm1(-time / 100), abs=1e-4)


def test_an_actuator_lags_and_reads_back_its_position():
    plant = stepped(actuators={"u": {"lag": "20 s"}})
    assert measured(plant, "u", 20) == pytest.approx(1 - 1 / math.e, abs=1e-6)
    two_lags = 2 * (1 - (100 * math.exp(-0.2) - 20 * math.exp(-1)) / 80)
    assert plant.measure("y") == pytest.approx(two_lags, abs=1e-6)


def test_an_actuator_clamps_without_notice():
    plant = stepped(actuators={"u": {"max": 1}})
    assert actuate(plant, "u", 5.0) is Outcome.APPLIED
    assert (plant.commands["u"], plant.measure("u")) == (5, 1)
    assert measured(plant, "y", 50) == response(50)


@pytest.mark.parametrize("signal", ["u", "y"])
def test_deadtime_is_a_true_delay(signal):
    plant = stepped(deadtime={signal: "10.4 s"})
    assert measured(plant, "y", 10) == 0
    assert measured(plant, "y", 50) == response(39.6)


def test_noise_has_its_deviation_and_its_seed_and_leaves_the_truth_alone():
    def errors(seed):
        plant = stepped(noise={"y": 0.3}, seed=seed)
        found = [measured(plant, "y", time) - plant.truth[-1] for time in range(1000)]
        assert plant.truth[-1] == response(999)
        return found

    assert errors(1) == errors(1) != errors(2)
    assert np.std(errors(3)) == pytest.approx(0.3, rel=0.1)


def test_an_analyser_holds_its_last_result():
    plant = stepped(interval={"y": "30 s"})
    assert [measured(plant, "y", time) for time in (29, 59)] == [0, response(30)]


def test_faults_of_a_sensor_come_and_go():
    plant = stepped(fault(10.5, "frozen", 10), fault(30, "bad", 5), fault(40, "uncertain", 5))
    assert [measured(plant, "y", time) for time in (20, 21)] == [response(10), response(21)]
    for time, quality in ((30, Quality.BAD), (35, Quality.GOOD), (44, Quality.UNCERTAIN)):
        plant.advance_to(time)
        assert sense(plant, "y").quality is quality


@pytest.mark.parametrize(
    ("kind", "outcome", "during", "after"),
    [
        ("stuck", Outcome.APPLIED, 1, 3),
        ("refuse", Outcome.REFUSED, 1, 1),
        ("unacknowledged", Outcome.UNKNOWN, 3, 3),
    ],
)
def test_faults_of_an_actuator_come_and_go(kind, outcome, during, after):
    plant = stepped(fault(1, kind, 5))
    plant.advance_to(2)
    assert actuate(plant, "u", 3.0) is outcome
    assert (measured(plant, "u", 5), measured(plant, "u", 6)) == (during, after)


def test_the_watchdog_is_armed_by_a_beat_and_sheds_until_the_next():
    plant = stepped(watchdog={"timeout": "5 s", "shed": {"u": -1}})
    assert measured(plant, "u", 20) == 1
    plant.beat()
    assert (measured(plant, "u", 24), measured(plant, "u", 25), plant.permit) == (1, -1, False)
    plant.command("u", 2.0)
    assert plant.measure("u") == -1
    plant.beat()
    assert (plant.measure("u"), plant.permit) == (2, True)


def test_a_valve_that_comes_free_after_a_shed_goes_to_the_shed_value():
    plant = stepped(fault(1, "stuck", 9), watchdog={"timeout": "5 s", "shed": {"u": -1}})
    plant.beat()
    assert (measured(plant, "u", 9), measured(plant, "u", 10)) == (1, -1)
