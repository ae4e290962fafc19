"""Ordinary models with something that a textbook example lacks."""

import copy

import numpy as np
import pytest
from scipy import stats

from stirloop import InputError
from stirloop.base.document import Document
from stirloop.models.model_file import build_model
from stirloop.plants.builtin import model_document
from stirloop.plants.settings import PlantSettings
from stirloop.plants.simulated import SimulatedPlant
from tests.building import model_tables, run, simulate

SHORTEST = {"law": "shortest_horizon", "sample_time": "1 s", "time_constant": "15 s"}
ONE = {"setpoint": {"y": 2}, "manipulate": {"u": {}}}
VUSSE = {
    "sample_time": "1 s",
    "time_constant": "40 s",
    "setpoint": {"CB": 1},
    "manipulate": {"u": {}},
}


@pytest.mark.parametrize("extra", ["totaliser", "decay"])
def test_a_state_that_never_rests_does_not_hide_the_inverse_response(extra):
    model = copy.deepcopy(model_document("van_de_vusse_isothermal").data)
    model["states"]["z"] = 1
    model["derivatives"]["z"] = "u * CB" if extra == "totaliser" else "-1e-4 * z"
    if extra == "decay":
        model["derivatives"]["CB"] = "z * k1 * CA - k2 * CB - u / V * CB"
    with pytest.raises(InputError, match="nonminimum phase"):
        run(model, law="shortest_horizon", **VUSSE)
    for law in ("model_state_feedback", "imc"):
        record = simulate(model, "15 min", law=law, **VUSSE)
        assert record["CB"][-1] == pytest.approx(1, abs=1e-3)
        assert record["u"][-1] < 34.3


@pytest.mark.parametrize("rate", [20, 1000])
def test_a_stiff_process_gives_the_requested_response(rate):
    model = model_tables({"a": f"{rate} * (u - a)", "y": "(a - y) / 50"})
    record = simulate(model, "90 s", **SHORTEST, **ONE)
    assert record["y"] == pytest.approx(2 * stats.gamma.cdf(record["time_s"] / 15, 2), abs=0.05)


def test_an_integrating_process_needs_an_estimator_that_corrects_it():
    tank = model_tables({"y": "(u - leak) / 10"}, parameters={"leak": 0})
    assert "integrates" in run(tank, **SHORTEST, **ONE).warnings[0]
    assert "wrong sign" in run(tank, law="pid", gain=-1, sample_time="1 s", **ONE).warnings[0]
    leaking = {"parameters": {"leak": 0.3}}
    record = simulate(tank, "300 s", leaking, estimator="measured", **SHORTEST, **ONE)
    assert record["y"][-1] == pytest.approx(2, abs=1e-4)


def test_ordinary_imc_is_refused_an_unstable_process_under_any_estimator():
    with pytest.raises(InputError, match="ordinary IMC cannot hold"):
        run(
            model_tables({"y": "y + u"}),
            **SHORTEST | {"law": "nonlinear_imc"},
            **ONE,
            estimator="ekf",
        )


def test_a_bad_reading_resets_nothing_but_does_not_stop_other_resets():
    model = model_tables({"y": "(u - y) / 20", "z": "-z / 20"}, {"y": 2, "z": 0}, {"u": 2})
    keys = {"reset": {"y": "max(y, 0)", "z": "z"}, "measure": ["z"]}
    controller = run(model, **SHORTEST, **ONE, **keys).controller()
    controller.step({"y": 2, "z": 0})
    assert controller.step({"y": None, "z": 0}).inputs["u"] == pytest.approx(2)
    assert controller.step({"y": 3, "z": None}).inputs["u"] < 1.9


def test_an_analyser_that_repeats_its_result_does_not_freeze_a_pid():
    slow = {"interval": {"y": "20 s"}}
    tuning = {"law": "pid", "gain": 0.5, "integral_time": "100 s", "sample_time": "5 s"}
    events = [{"at": "30 s", "setpoint": {"y": 1}}]
    record = simulate(
        "first_order", "900 s", slow, events, **tuning, **slow, **ONE | {"setpoint": {"y": 0}}
    )
    assert record["y"][-1] == pytest.approx(1, abs=0.02)


def test_a_tank_fills_from_empty():
    tank = model_tables({"y": "(u - sqrt(y)) / 10"}, inputs={"u": 1})
    record = simulate(tank, "20 s", law="pid", gain=0, sample_time="5 s", **ONE)
    root = np.sqrt(record["y"])
    assert -20 * (root + np.log(1 - root)) == pytest.approx(record["time_s"], abs=1e-4)


def test_an_input_whose_size_is_unknown():
    heater = model_tables(
        {"y": "(20 - y + u / 4000) / 60"}, {"y": 20}, {"u": {"initial": 0, "min": 0}}
    )
    assert run(heater, **SHORTEST, setpoint={"y": 60}, manipulate={"u": {}}).warnings == []


def test_outputs_whose_units_differ_by_decades_both_get_their_response():
    equations = {"big": "1e5 * (u + v) - big", "small": "1e-3 * (u - v) - small"}
    controller = run(
        model_tables(equations, inputs={"u": 0, "v": 0}),
        **SHORTEST | {"time_constant": "1 s", "sample_time": "0.1 s"},
        setpoint={"big": 1e5, "small": 5e-4},
        manipulate={"u": {}, "v": {}},
    ).controller()
    assert controller.step({"big": 0, "small": 0}).inputs == pytest.approx({"u": 0.75, "v": 0.25})


def test_a_prediction_that_fails_behind_a_max_is_not_trusted():
    """Near empty, a fixed step takes the root of a negative level, and max() reads NaN as 0."""
    tank = model_tables({"h": "u - sqrt(h)"}, {"h": 1}, {"u": 1}, outputs={"y": "max(h, 0)"})
    controller = run(
        tank,
        law="nonlinear_dmc",
        estimator="measured",
        sample_time="1 s",
        prediction_horizon=3,
        setpoint={"y": 1},
        manipulate={"u": {"min": 0.005, "max": 2}},
    ).controller()
    move = controller.step({"h": 4e-4, "y": 4e-4, "u": 0.01}, setpoint={"y": 1e-4})
    assert (move.status, move.inputs["u"]) == ("ok", pytest.approx(0.01, abs=1e-3))


def test_a_state_that_is_neither_predicted_nor_read_holds_the_input():
    model = model_tables({"y": "u - y + where(z > 1, 1, 0)", "z": "1 - sqrt(z)"}, {"y": 0, "z": 1})
    controller = run(model, **SHORTEST, **ONE, estimator="measured").controller()
    controller.step({"y": 0, "z": -1})
    assert controller.step({"y": 0, "z": None}).status == "held"
    assert controller.step({"y": 0, "z": 1}).status == "ok"


def test_a_plant_that_has_diverged_shows_no_value_behind_a_max():
    tables = model_tables({"x": "sqrt(u)"}, inputs={"u": 1}, outputs={"y": "max(x, 0)"})
    plant = SimulatedPlant(build_model(Document.of(tables, "test")), PlantSettings())
    plant.command("u", -1)
    plant.advance_to(2.0)
    assert np.isnan(plant.measure("y"))
