import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from stirloop.models.delay import DelayLine
from stirloop.models.integrator import IntegrationError, Integrator
from stirloop.models.lie import lie_derivatives
from stirloop.models.linear import Linearizer
from stirloop.models.steady import NoSteadyStateError, SteadyStates
from stirloop.plants.builtin import builtin_names, load_model
from tests.building import model


@pytest.mark.parametrize("seconds", [1e-3, 0.1, 3.0, 1e3])
def test_integrates_the_logistic_equation_at_any_sample_time(seconds):
    flow = Integrator(model({"x": "x * (1 - x) + u"}, {"x": 0.01}))
    flow.advance(seconds)
    assert flow.state[0] == pytest.approx(1 / (1 + 99 * math.exp(-seconds)), rel=1e-7)


@pytest.mark.parametrize("seconds", [1e-4, 40.0, 1e5])
def test_integrates_robertsons_stiff_reactions(seconds):
    equations = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2 + u"}
    flow = Integrator(model(equations, {"a": 1, "b": 0, "c": 0}))
    flow.advance(seconds)

    def rates(_, y):
        a, b, c = y
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    peer = solve_ivp(rates, (0, seconds), [1, 0, 0], "LSODA", rtol=1e-11, atol=1e-16).y[:, -1]
    assert flow.state == pytest.approx(peer, rel=1e-6, abs=1e-11)


def test_a_solution_that_blows_up_is_an_error_and_leaves_the_state():
    flow = Integrator(model({"x": "x^2 + u"}, {"x": 1}))
    with pytest.raises(IntegrationError):
        flow.advance(2.0)
    assert flow.state[0] == 1


@given(st.floats(0, 20), st.lists(st.floats(0.01, 3), min_size=1, max_size=40))
def test_a_delay_line_interpolates_its_past(delay, gaps):
    times = np.cumsum(gaps)
    values, line = np.sin(times), DelayLine(delay)
    delayed = [line.push(time, value) for time, value in zip(times, values, strict=True)]
    assert delayed == pytest.approx(np.interp(times - delay, times, values), abs=1e-9)
    assert len(line.samples) <= np.sum(times > times[-1] - delay) + 1


@pytest.mark.parametrize(
    ("equations", "order"),
    [
        ({"a": "u - a"}, 1),
        ({"a": "b - a", "b": "c - b", "c": "u - c"}, 3),
        ({"a": "b + zero * u", "b": "u"}, 2),
        ({"a": "b - c + d", "b": "u - b", "c": "u - 2 * c", "d": "-d"}, 3),
        ({"a": "-a", "b": "u"}, None),
    ],
)
def test_relative_order(equations, order):
    process = model(equations, parameters={"zero": 0})
    chain = lie_derivatives(process, process.outputs["a"], process.u)
    assert (len(chain) - 1 if chain else None) == order


@pytest.mark.parametrize(
    ("T", "F", "cA", "pole", "zero"),
    [
        (332, 0.203068, 4.29801, -1.077 + 3.141j, 3.276),
        (322, 0.112191, 3.97375, -1.303 + 2.602j, 4.944),
        (312, 0.046459, 3.08104, -1.634 + 1.675j, 8.518),
    ],
)
def test_steady_states_poles_and_zeros_of_the_cold_feed_reactor(T, F, cA, pole, zero):
    reactor = load_model("cold_feed_cstr")
    point = SteadyStates(reactor, ["F"], ["T"]).at_outputs({"T": T})
    linear = Linearizer(reactor, ["F"], ["T"]).at(point.state, point.inputs)
    assert (point.inputs[0], point.state[0]) == pytest.approx((F, cA), rel=1e-4)
    assert max(linear.poles(), key=np.imag) == pytest.approx(pole, rel=1e-3)
    assert linear.zeros() == pytest.approx([zero], rel=1e-3)


def test_a_branch_of_steady_states_ends_at_its_peak():
    with pytest.raises(NoSteadyStateError) as error:
        SteadyStates(load_model("cold_feed_cstr"), ["F"], ["T"]).at_outputs({"T": 350})
    assert error.value.nearest.outputs["T"] == pytest.approx(346.104, abs=0.01)


@pytest.mark.parametrize(
    ("name", "inputs", "guess", "expected"),
    [
        ("bioreactor", {"D": 1.11e-4}, {}, [0.3906, 0.2395]),
        ("bioreactor", {"D": 1.11e-4}, {"S": 0.003, "X": 0.7}, [0.003277, 0.6785]),
        ("parallel_reactions_cstr", {"Q": -1.03}, {}, [1.324, 399.96]),
        ("parallel_reactions_cstr", {"Q": -1.03}, {"CA": 3.3, "T": 370}, [3.307, 370.22]),
        ("parallel_reactions_cstr", {"Q": -1.03}, {"CA": 8, "T": 310}, [7.931, 310.69]),
        ("van_de_vusse", {"D": 19.19}, {}, [2.48372, 1.07278, 114.0389, 112.7544]),
        ("cyclopentanol_cstr", {"u": 92.5}, {}, [1.056183, 0.8123, 399.0223]),
    ],
)
def test_published_steady_states(name, inputs, guess, expected):
    point = SteadyStates(load_model(name).with_values(initial=inputs | guess)).nominal()
    assert point.state == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", sorted(set(builtin_names()) - {"mma_semibatch"}))
def test_every_continuous_reactor_starts_at_its_steady_state(name):
    reactor = load_model(name)
    assert SteadyStates(reactor).nominal().state == pytest.approx(reactor.initial_state, rel=2e-3)


def test_the_semibatch_derivatives():
    reactor = load_model("mma_semibatch")
    rates = reactor.function("f", [reactor.rhs])(
        reactor.initial_state, [330, 10], reactor.parameter_values
    )
    expected = [-1.634065e-3, -3.189037e-3, 3.175662e-5, 1.592706e-3, 8.241741e-5, 1.657701e-6]
    assert rates.full().ravel() == pytest.approx([*expected, 3.189037e-3], rel=1e-5)


def test_zeros_survive_units_that_differ_by_decades():
    equations = {"a": "-a + 1e-6 * u", "b": "-1000 * b + 1e7 * u"}
    process = model(equations, outputs={"y": "1e6 * a - 2e-7 * b"})
    linear = Linearizer(process, ["u"], ["y"]).at(np.zeros(2), np.zeros(1))
    assert linear.zeros() == pytest.approx([998])  # 1 / (s + 1) - 2 / (s + 1000)
