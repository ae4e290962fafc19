import numpy as np
import pytest
from scipy import optimize, stats

from tests.building import model_tables, run, simulate

FREE = {"law": "shortest_horizon", "manipulate": {"u": {}}}


@pytest.mark.parametrize("estimator", ["model", "measured"])
def test_relative_order_three_follows_the_requested_response(estimator):
    plant = model_tables({"a": "b - sin(a)", "b": "c - b + a^2 / 4", "c": "(2 + cos(a)) * u - c"})
    record = simulate(
        plant,
        "10 s",
        **FREE,
        estimator=estimator,
        sample_time="10 ms",
        setpoint={"a": 0.5},
        time_constant="1 s",
    )
    assert record["a"] == pytest.approx(0.5 * stats.gamma.cdf(record["time_s"], 3), abs=2e-3)


def test_a_model_that_is_not_affine_in_its_input():
    plant = model_tables({"y": "exp(u) - 1 - y"})
    record = simulate(plant, "6 s", **FREE, sample_time="10 ms", setpoint={"y": 4}, gamma=[0.5])
    assert record["u"][0] == pytest.approx(np.log(9))
    assert record["y"] == pytest.approx(4 * (1 - np.exp(-2 * record["time_s"])), abs=0.01)


@pytest.mark.parametrize("law", ["shortest_horizon", "model_state_feedback", "imc"])
@pytest.mark.parametrize("sample_time", ["0.8 s", "6 s"])
def test_two_reactors_do_not_ring_on_their_fast_zero(law, sample_time):
    """The zero at -138 per minute would make the held law diverge above 0.9 s."""
    record = simulate(
        "two_cstrs",
        "15 min",
        law=law,
        sample_time=sample_time,
        setpoint={"CA2": 0.0065},
        manipulate={"qc": {}},
        time_constant="1 min",
    )
    assert record["CA2"][-1] == pytest.approx(0.0065, rel=1e-4)
    assert np.abs(np.diff(record["qc"])).sum() < 15


MIXER = model_tables(
    {"a": "-a + 4 * u - 5 * v", "b": "-b - 3 * u + 4 * v"}, inputs={"u": 0, "v": 0}
)


def test_two_inputs_decouple_two_outputs():
    loop = {"law": "shortest_horizon", "sample_time": "10 ms", "manipulate": {"u": {}, "v": {}}}
    record = simulate(
        MIXER, "5 s", **loop, setpoint={"a": 1, "b": -2}, gamma={"a": [0.5], "b": [2]}
    )
    assert record["a"] == pytest.approx(1 - np.exp(-record["time_s"] / 0.5), abs=0.005)
    assert record["b"] == pytest.approx(-2 + 2 * np.exp(-record["time_s"] / 2), abs=0.005)


def test_on_a_limit_the_inputs_keep_the_outputs_direction_as_well_as_they_can():
    limits = {"min": -1, "max": 1}
    loop = {"law": "shortest_horizon", "sample_time": "10 ms", "gamma": [1]}
    controller = run(
        MIXER, **loop, setpoint={"a": 0.6, "b": 0.8}, manipulate={"u": limits, "v": limits}
    ).controller()
    move = list(controller.step({"a": 0, "b": 0}).inputs.values())
    best = optimize.lsq_linear([[4, -5], [-3, 4]], [0.6, 0.8], (-1, 1), "bvls").x
    assert move == pytest.approx(best, abs=1e-6)
    assert move != pytest.approx([1, 1], abs=0.1)  # what clipping would give


@pytest.mark.parametrize(
    ("equations", "outputs"),
    [
        # A pair of complex unstable zeros; and relative order 2 with one unstable zero.
        ({"a": "b", "b": "c", "c": "u - a - 0.2*a^3 - 3*b - 3*c"}, {"y": "a - 0.3*b + 0.3*c"}),
        ({"a": "b", "b": "c", "c": "u - a - 0.2*a^3 - 3*b - 3*c"}, {"y": "a - b"}),
    ],
)
def test_zeros_are_mirrored_for_more_than_two_states(equations, outputs):
    record = simulate(
        model_tables(equations, outputs=outputs),
        "60 s",
        law="model_state_feedback",
        sample_time="50 ms",
        setpoint={"y": 0.5},
        manipulate={"u": {}},
        time_constant="2 s",
    )
    assert (record["y"][-1], record["u"][-1]) == pytest.approx((0.5, 0.525), abs=1e-4)


def test_the_jacketed_van_de_vusse_reactor_is_held_on_its_nonminimum_phase_side():
    start = {"D": 8, "CA": 1.5856, "CB": 1.0206, "T": 113.45, "TK": 112.2}
    record = simulate(
        "van_de_vusse",
        "2 h",
        {"initial": start},
        law="model_state_feedback",
        sample_time="10 s",
        setpoint={"CB": 0.97},
        manipulate={"D": {}},
        time_constant="4 min",
        initial=start,
    )
    assert record["CB"][-1] == pytest.approx(0.97, abs=1e-4)
    assert record["D"][-1] < 8


@pytest.mark.parametrize("law", ["shortest_horizon", "model_state_feedback"])
@pytest.mark.parametrize("gain", [0.0, -1.0])
def test_a_singular_or_reversed_decoupling_term_holds_the_input_and_raises_an_alarm(law, gain):
    recording = run(
        model_tables({"y": "k * u - y"}, inputs={"u": 0, "k": 1}),
        "3 s",
        events=[{"at": "2 s", "plant": {"k": gain}}],
        law=law,
        sample_time="0.1 s",
        setpoint={"y": 1},
        manipulate={"u": {}},
        gamma=[2],
    ).simulate()
    record = recording["main"]
    assert set(record["u"][19:]) == {record["u"][19]}
    assert record["law.status"][20] == "held"
    alarm = next(event for event in recording.events if event.kind == "alarm")
    assert (alarm.time_s, "singular or has changed sign" in alarm.data["text"]) == (2, True)


def test_a_deadtime_on_the_input_is_compensated_like_one_on_the_output():
    deadtime = {"u": "7.5 s", "y": "2.5 s"}
    loop = {"sample_time": "0.5 s", "setpoint": {"y": 1}, "gamma": [20], "deadtime": deadtime}
    record = simulate("first_order", "100 s", {"deadtime": deadtime}, **FREE, **loop)
    late = np.maximum(record["time_s"] - 10, 0)
    assert record["y"] == pytest.approx(1 - np.exp(-late / 20), abs=0.005)


def test_a_measured_disturbance_is_cancelled_before_it_shows():
    plant = model_tables({"y": "u + d - y"}, inputs={"u": 0, "d": 0})
    events = [{"at": "1 s", "plant": {"d": 3}}]
    record = simulate(
        plant, "3 s", None, events, **FREE, sample_time="0.1 s", setpoint={"y": 0}, gamma=[1]
    )
    assert np.abs(record["y"]).max() < 1e-12
    assert record["u"][-1] == pytest.approx(-3)
