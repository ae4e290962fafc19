import numpy as np
import pytest

from tests.building import run


def pid(**keys):
    loop = {"law": "pid", "sample_time": "2 s", "setpoint": {"y": 1}, "manipulate": {"u": {}}}
    return run("first_order", **loop, **keys)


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
