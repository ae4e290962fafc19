"""What every law promises, on a reactor that is not built in."""

import numpy as np
import pytest

from stirloop.controllers.registry import LAWS
from tests.building import model_tables, simulate

# A jacketed reactor with second-order kinetics. The jacket lags, so the relative order is 2.
REACTOR = model_tables(
    {
        "C": "(feed - C) / 100 - rate",
        "T": "(300 - T) / 100 + 15 * rate + 0.05 * (W - T)",
        "W": "(Tc - W) / 10",
    },
    states={"C": {"initial": 1, "min": 0}, "T": 320, "W": 321},
    inputs={"Tc": {"initial": 321, "min": 300, "max": 335}},
    parameters={"feed": 2},
    definitions={"rate": "0.01 * exp(5000 * (1 / 320 - 1 / T)) * C^2"},
)
RESPONSE = {"time_constant": "20 s"}
TUNINGS = {
    "shortest_horizon": RESPONSE,
    "model_state_feedback": RESPONSE,
    "nonlinear_dmc": {"prediction_horizon": 20},
    "dmc": {"prediction_horizon": 20},
    "imc": RESPONSE,
    "nonlinear_imc": RESPONSE,
    "pid": {"gain": 1.5, "integral_time": "30 s", "derivative_time": "5 s"},
}
CASES = [
    *((law, {}) for law in TUNINGS),
    *((law, {"estimator": e}) for law in TUNINGS if law != "pid" for e in ("measured", "ekf")),
    ("shortest_horizon", {"integral": "tracking"}),
    ("shortest_horizon", {"estimator": "measured", "integral": "conditional"}),
    ("shortest_horizon", {"estimator": "measured", "integral": "plain"}),
    ("shortest_horizon", {"estimator": "measured", "integral": "none"}),
    ("model_state_feedback", {"estimator": "measured", "auxiliary_output": "T"}),
    ("nonlinear_dmc", {"iteration": "secant"}),
    ("nonlinear_dmc", {"iteration": "fixed_point"}),
    ("nonlinear_dmc", {"reset": {"T": "T"}}),
]


def test_no_law_is_left_out():
    assert set(LAWS.names()) == {*TUNINGS, "batch_target"}


@pytest.mark.parametrize(("law", "keys"), CASES, ids=str)
def test_limits_offset_and_windup(law, keys):
    """An unreachable setpoint for 200 s, a reachable one, and from 500 s on a richer feed."""
    record = simulate(
        REACTOR,
        "1400 s",
        events=[{"at": "200 s", "setpoint": {"T": 325}}, {"at": "500 s", "plant": {"feed": 2.4}}],
        law=law,
        sample_time="2 s",
        setpoint={"T": 340},
        manipulate={"Tc": {"max_rate": 1}},
        **TUNINGS[law] | keys,
    )
    Tc, error = record["Tc"], record["T"] - 325
    assert set(record["mode"]) == {"auto"}
    assert Tc.min() >= 300 and Tc.max() == 335
    assert np.abs(np.diff(Tc, prepend=321)).max() <= 2 + 1e-9
    assert (abs(error[-1]) > 0.005) == (keys.get("integral") == "none")
    # The requested response has 41% of its way to go after 40 s. With windup it is late.
    winds_up = keys.get("integral") == "plain" or law == "nonlinear_imc"
    assert (error[120] > 0.5 * error[100]) == winds_up


def test_batch_target_keeps_its_limits_meets_its_target_and_does_not_wind_up():
    record = simulate(
        model_tables({"age": "1", "made": "u + leak"}, parameters={"leak": 0}),
        "40 s",
        events=[{"at": "10 s", "setpoint": {"made": 18}}, {"at": "12 s", "plant": {"leak": 0.1}}],
        law="batch_target",
        sample_time="1 s",
        setpoint={"made": 1000},
        manipulate={"u": {"min": 0, "max": 1}},
        until="age >= 40",
        filter=0,
    )
    assert list(record["u"][:10]) == [1] * 10
    assert record["u"].min() == 0
    assert record["made"][18] == pytest.approx(18, abs=0.2)
    assert not record["u"][19:].any()


@pytest.mark.parametrize("law", ["model_state_feedback", "nonlinear_dmc", "imc", "dmc"])
@pytest.mark.parametrize("estimator", ["model", "measured", "ekf"])
def test_inverse_response_with_model_error_ends_on_the_right_branch(law, estimator):
    tuning = {"prediction_horizon": 40} if "dmc" in law else {"time_constant": "0.4 h"}
    record = simulate(
        "cold_feed_cstr",
        "24 h",
        {"parameters": {"T0": 302}},
        law=law,
        estimator=estimator,
        sample_time="3 min",
        setpoint={"T": 327},
        manipulate={"F": {}},
        **tuning,
    )
    assert record["T"][-1] == pytest.approx(327, abs=0.01)
    assert record["F"][-1] < 0.2
