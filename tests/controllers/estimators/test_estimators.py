import numpy as np
import pytest

from tests.building import model_tables, simulate

LOOP = {"law": "shortest_horizon", "estimator": "ekf", "manipulate": {"u": {}}, "mode": "advisory"}


def test_on_a_linear_plant_the_filter_settles_to_the_kalman_filter():
    record = simulate(
        "first_order",
        "2000 s",
        {"noise": {"y": 0.1}},
        **LOOP,
        sample_time="10 s",
        setpoint={"y": 0},
        gamma=[100],
        noise={"y": 0.1},
        process_noise={"x": 0.03},
    )
    a, estimate, variance, expected = np.exp(-0.1), 0.0, 1.0, []
    for reading in record["y"]:
        gain = variance / (variance + 0.01)
        expected.append(estimate + gain * (reading - estimate))
        estimate, variance = a * expected[-1], a * a * (1 - gain) * variance + 0.03**2
    assert record["x.estimate"][60:] == pytest.approx(expected[60:], abs=1e-8)


UNSTABLE = model_tables({"x": "0.02 * x + 0.1 * (u + d)"}, parameters={"d": 0})


@pytest.mark.parametrize(
    ("plant", "keys"),
    [
        ({"deadtime": {"x": "12.5 s"}}, {"deadtime": {"x": "12.5 s"}}),
        ({"deadtime": {"x": "20 s"}}, {"deadtime": {"x": "20 s"}, "sample_time": "0.4 s"}),
        ({"interval": {"x": "15 s"}, "noise": {"x": 1e-6}}, {"interval": {"x": "15 s"}}),
    ],
    ids=["delayed", "delayed by many samples", "slow"],
)
def test_an_unstable_plant_is_held_and_its_disturbance_found(plant, keys):
    loop = LOOP | {"mode": "auto", "sample_time": "1 s", "estimate": ["d"]} | keys
    record = simulate(
        UNSTABLE,
        "500 s",
        {"parameters": {"d": 0.05}} | plant,
        **loop,
        setpoint={"x": 1},
        gamma=[10],
    )
    assert record["x.true"][-1] == pytest.approx(1, abs=0.005)
    assert record["d.estimate"][-1] == pytest.approx(0.05, abs=0.001)


def test_a_missing_extra_measurement_is_done_without():
    record = simulate(
        "jacketed_cstr",
        "40 min",
        events=[{"at": "5 min", "fault": {"kind": "bad", "signal": "CA"}}],
        **LOOP | {"mode": "auto", "manipulate": {"Tj": {}}},
        sample_time="10 s",
        setpoint={"T": 335},
        time_constant="3 min",
        measure=["CA"],
    )
    assert set(record["mode"]) == {"auto"}
    assert record["CA.estimate"][-1] == pytest.approx(record["CA.true"][-1], abs=1e-3)


def test_an_output_that_is_not_measured_is_inferred_from_one_that_is():
    record = simulate(
        "jacketed_cstr",
        "4 h",
        {"parameters": {"CA_feed": 2.2}},
        **LOOP | {"mode": "auto", "manipulate": {"Tj": {}}},
        sample_time="20 s",
        setpoint={"CA": 0.9},
        time_constant="6 min",
        measure=["T"],
        infer=["CA"],
        estimate=["CA_feed"],
    )
    assert "CA" not in record
    assert record["CA.true"][-1] == pytest.approx(0.9, abs=0.003)


@pytest.mark.parametrize("law", ["shortest_horizon", "model_state_feedback"])
def test_model_error_behind_a_long_deadtime_hardly_ripples_the_input(law):
    """The deadtime is 40 samples, so the filter keeps the output at every second one.

    Passed on at once, the corrections give 0.03 or more. A hundredth of that remains, which is
    what the process moves in half a sample.
    """
    late = {"deadtime": {"x": "40 s"}}
    record = simulate(
        model_tables({"x": "(u + d - x) / 50"}, parameters={"d": 0}),
        "600 s",
        late | {"parameters": {"d": 0.5}},
        **LOOP | late | {"mode": "auto", "law": law},
        sample_time="1 s",
        setpoint={"x": 1},
        gamma=[10],
        process_noise={"x": 0.01},
    )
    assert record["x.true"][-1] == pytest.approx(1, abs=0.005)
    assert np.abs(np.diff(record["u"][-20:], 2)).max() < 1e-3


@pytest.mark.parametrize("outflow", ["h", "sqrt(max(h, 0))"])
def test_a_filter_that_starts_on_an_infinite_slope_still_follows_its_readings(outflow):
    tank = model_tables(
        {"h": f"(u - {outflow}) / 100"}, inputs={"u": 1}, outputs={"y": "sqrt(max(h, 0))"}
    )
    record = simulate(
        tank,
        "30 s",
        {"initial": {"h": 1}},
        **LOOP,
        sample_time="1 s",
        setpoint={"y": 1},
        gamma=[50],
        process_noise={"h": 0.05},
    )
    assert record["h.estimate"][-1] == pytest.approx(1, abs=0.01)
