"""Expected values were recomputed from the paper's equations by a separate implementation."""

import casadi as ca
import numpy as np
import pytest

from stirloop.controllers.analytic import auxiliary
from stirloop.models.lie import lie_derivatives
from stirloop.models.linear import Linearizer
from tests.building import at, iae, run, settling, shipped, simulate

DELAY = {"deadtime": {"T": "1000 s"}}
LOW = {"parameters": {"dH": -6.3e4, "UA": 1512}}


@pytest.mark.parametrize(
    ("case", "changes", "area", "hottest", "coldest", "settled", "flows"),
    [
        ("step", {}, 7.42, 334.52, 322.00, 1.52, (0.078, 0.145, 0.1122)),
        ("wrong_start", {}, 12.42, 335.40, 320.15, 3.23, (0.112, 0.290, 0.1122)),
        ("model_error", {}, 7.35, 335.07, 321.92, 1.69, (0.019, 0.151, 0.1122)),
        ("model_error", LOW, 7.67, 333.97, 321.98, 1.23, (0.112, 0.138, 0.1122)),
        ("feed_temperature", {}, 3.87, 337.16, 330.98, 2.48, (0.170, 0.203, 0.1705)),
        ("feed_concentration", {}, 8.31, 346.35, 329.21, 2.74, (0.109, 0.203, 0.1328)),
        ("deadtime", {}, 10.20, 334.52, 322.00, 1.80, (0.078, 0.145, 0.1122)),
        ("deadtime_ignored", {}, 15.03, 334.05, 317.80, 4.89, (0.078, 0.150, 0.1122)),
        (
            "feed_temperature",
            {"plant": DELAY, **DELAY},
            5.98,
            338.52,
            329.91,
            3.59,
            (0.166, 0.203, 0.1705),
        ),
        ("feed_temperature", {"plant": DELAY}, 8.62, 338.47, 328.14, 4.88, (0.156, 0.203, 0.1705)),
    ],
)
def test_closed_loop(case, changes, area, hottest, coldest, settled, flows):
    record = shipped(f"kravaris_{case}", **changes)
    T, F = record["T"], record["F"]
    assert iae(record, "T") / 3600 == pytest.approx(area, rel=0.02)
    assert (T.max(), T.min()) == pytest.approx((hottest, coldest), abs=0.1)
    assert settling(record, "T", 0.2) / 3600 == pytest.approx(settled, abs=0.1)
    assert (F.min(), F.max(), F[-1]) == pytest.approx(flows, abs=0.002)
    assert T[-1] == pytest.approx(record["T.setpoint"][-1], abs=0.02)


def design(model, setpoint, manipulated):
    loop = {"law": "pid", "gain": 0, "sample_time": "1 s", "manipulate": {manipulated: {}}}
    return run(model, setpoint=setpoint, **loop).controller()._compensator.design


def test_the_ise_optimal_output_and_its_first_order_response():
    reactor = design("cold_feed_cstr", {"T": 322}, "F")
    model = reactor.model
    value, rate = lie_derivatives(model, auxiliary.ise_optimal(reactor), model.u)
    terms = model.function("terms", [ca.vertcat(value, rate, ca.jacobian(rate, model.u))])
    at_point = terms([4, 335], 0, model.parameter_values).full().ravel()
    assert at_point == pytest.approx([331.354928, -71.924421, 326.131643], rel=1e-6)

    record = shipped("kravaris_step", duration="2 h")
    states = np.array([record["cA.true"], record["T.true"]])
    followed = terms(states, 0, model.parameter_values).full()[0]
    assert followed == pytest.approx(322 + 10 * np.exp(-record["time_s"] / 900), abs=0.03)
    expected = [333.50, 328.79, 323.40, 322.03]
    assert at(record, "T", [900, 1800, 3600, 7200]) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("name", "setpoint", "manipulated", "pivot", "weight", "zero"),
    [
        ("cold_feed_cstr", {"T": 332}, "F", 0, 0.555376, -3.276),
        ("cold_feed_cstr", {"T": 332}, "F", 1, 3.11681, -3.276),
        ("van_de_vusse_isothermal", {"CB": 1.1}, "u", 0, 0.00659523, -168.95),
        ("van_de_vusse_isothermal", {"CB": 1.1}, "u", 1, 0.00105267, -168.95),
    ],
)
def test_mirroring_a_zero(name, setpoint, manipulated, pivot, weight, zero):
    reactor = design(name, setpoint, manipulated)
    model, point = reactor.model, reactor.operating.nominal
    output = auxiliary.mirrored(reactor, point, pivot)
    linear = Linearizer(model, [manipulated], output).at(point.state, point.inputs)
    assert linear.zeros() == pytest.approx([zero], rel=1e-3)
    # The other state's drift enters h* through lambda alone.
    slope = model.function("slope", [ca.jacobian(output, model.p[-2:][1 - pivot])])
    assert float(slope(point.state, 0, model.parameter_values)) == pytest.approx(weight, rel=1e-3)


def test_a_given_auxiliary_output_is_used():
    given = "CB + 0.00659523 * (k1*CA - k2*CB + CB * (-k1*CA - k3*CA^2) / (CAf - CA))"
    record = simulate(
        "van_de_vusse_isothermal",
        "0.2 h",
        law="model_state_feedback",
        sample_time="1 s",
        setpoint={"CB": 1.2},
        manipulate={"u": {}},
        gamma=[0.01],
        auxiliary_output=given,
    )
    assert iae(record, "CB") / 3600 == pytest.approx(0.001926, rel=0.02)
    assert (record["CB"].min(), record["u"][-1]) == pytest.approx((1.105, 45.67), rel=1e-3)


def test_the_model_gets_the_clipped_input():
    record = shipped("kravaris_step", duration="4 h", gamma=[0.05])
    assert record["F.requested"].min() < 0
    assert settling(record, "T", 0.2) / 3600 == pytest.approx(1.10, abs=0.1)  # unclipped: 2.51


def test_a_deadtime_between_samples_is_interpolated():
    free, delayed = (shipped(f"kravaris_{n}", sample_time="60 s") for n in ("step", "deadtime"))
    assert np.abs(free["F"] - delayed["F"]).max() < 1e-4  # rounded to a sample: 3e-3 or more


@pytest.mark.parametrize("setpoint", [305, 312, 342])
def test_far_setpoints(setpoint):
    record = shipped("kravaris_step", duration="16 h", sample_time="40 s", setpoint={"T": setpoint})
    assert record["T"][-1] == pytest.approx(setpoint, abs=0.02)
    assert record["F"][-1] < 0.44379
