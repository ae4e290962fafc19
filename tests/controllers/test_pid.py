import numpy as np
import pytest
from scipy.optimize import brentq

from tests.building import model_tables, run


def pid(model="first_order", **keys):
    loop = {"law": "pid", "sample_time": "2 s", "setpoint": {"y": 1}, "manipulate": {"u": {}}}
    return run(model, **loop, **keys)


def test_off_the_limits_it_is_the_textbook_sum():
    readings = np.random.default_rng(0).normal(size=50)
    controller = pid(gain=3, integral_time="40 s").controller()
    moves = [controller.step({"y": y}).inputs["u"] for y in readings]
    assert moves == pytest.approx(3 * (1 - readings + np.cumsum(1 - readings) * 2 / 40))


def test_the_derivative_is_filtered_and_ignores_the_setpoint():
    controller = pid(gain=2, derivative_time="80 s").controller()
    controller.step({"y": 0}, {"y": 0})
    assert controller.step({"y": 0}, {"y": 1}).inputs["u"] == 2
    on_a_ramp = [
        controller.step({"y": 0.1 * k}).inputs["u"] - 2 * (1 - 0.1 * k) for k in range(1, 80)
    ]
    assert on_a_ramp[-1] == pytest.approx(-2 * 80 * 0.05)
    assert on_a_ramp[0] == pytest.approx(on_a_ramp[-1] * 2 / (8 + 2))


def test_a_gain_of_the_wrong_sign_is_pointed_out():
    assert "wrong sign" in pid(gain=-1).warnings[0]


@pytest.mark.parametrize("share", [0.97, 1.03])
@pytest.mark.parametrize("deadtime", [0, 2, 75])
def test_a_gain_above_the_ultimate_one_is_pointed_out(deadtime, share):
    """For y' = (u - y) / 100 s, the sampled loop's poles solve z^n (z - a) + K (1 - a) = 0."""
    a, late = np.exp(-2 / 100), deadtime / 2
    lag = brentq(lambda w: late * w + np.angle(np.exp(1j * w) - a) - np.pi + 1e-12, 0, np.pi)
    ultimate = abs(np.exp(1j * lag) - a) / (1 - a)
    plant = model_tables({"y": "(u - y) / 100"})
    warnings = pid(plant, gain=share * ultimate, deadtime={"y": f"{deadtime} s"}).warnings
    assert ["unstable" in text for text in warnings] == [True] * (share > 1)


@pytest.mark.parametrize(
    ("tuning", "stable"),
    [
        ({"gain": 0.9}, False),
        ({"gain": 3}, True),
        ({"gain": 3, "integral_time": "20 s"}, False),
        ({"gain": 3, "integral_time": "20 s", "derivative_time": "40 s"}, True),
    ],
)
def test_the_warning_agrees_with_a_simulation_of_an_unstable_process(tuning, stable):
    plant = model_tables({"x": "(u - x) / 20", "y": "(x + y) / 100"})
    loop = pid(plant, duration="1 h", **tuning)
    assert (np.ptp(loop.simulate()["main"]["y"][-100:]) < 1e-3) == stable == (not loop.warnings)
