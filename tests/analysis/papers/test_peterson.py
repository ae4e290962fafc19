"""Expected values were recomputed for the reconstructed reactor by a separate implementation."""

import math

import numpy as np
import pytest

import stirloop
from tests.building import at, model_tables, run, shipped


def at_end(record):
    """The time and Mn at exactly 85% conversion, which falls between the last two samples."""
    X = record["X.true"][-2:]
    return [np.interp(0.85, X, record[name][-2:]) for name in ("time_s", "Mn.true")]


@pytest.mark.parametrize(
    ("case", "end", "weight", "coldest", "worst", "tolerance"),
    [
        ("isothermal", 11330, 262940, 315.86, 0, 1e-4),
        ("ramp", 10496, 235227, 314.85, 0, 1e-4),
        ("weak_pi", 9784, 193465, 310.18, 13.9, 0.3),
        ("tight_pi", 10454, 233441, 314.40, 0.355, 0.01),
    ],
)
def test_temperature(case, end, weight, coldest, worst, tolerance):
    record = shipped(f"peterson_{case}")
    time, final = at_end(record)
    assert time == pytest.approx(end, abs=20)
    assert final == pytest.approx(weight, abs=200)
    jacket = record["Tj"][:-1]  # the last move comes after the end
    assert (jacket[0], jacket.min()) == pytest.approx((330.80, coldest), abs=0.05)
    assert np.abs(record["T"] - record["T.setpoint"]).max() == pytest.approx(worst, abs=tolerance)
    if case == "isothermal":
        conversions = at(record, "X.true", [3600, 7200, 10800])
        assert conversions == pytest.approx([0.1936, 0.3972, 0.7744], abs=0.001)
        assert record["Q.true"].max() == pytest.approx(482.9, abs=1)


@pytest.mark.parametrize(
    ("case", "weight", "spread", "end", "feed", "pulses"),
    [
        ("195000", 195089, 200, 9864, 637, [14.99, 11.61, 8.40]),
        ("175000", 175167, 200, 8399, 487, [11.64, 8.76, 6.26]),
        ("inhibitor_open", 179317, 200, 9137, 487, [11.64, 8.76, 6.26]),
        ("inhibitor", 175098, 200, 9049, 534, [11.64, 11.22, 9.06]),
        ("inhibitor_bias", 87713, 1000, 7799, 2540, [11.64, 100, 100]),
    ],
)
def test_multirate_targeting(case, weight, spread, end, feed, pulses):
    recording = stirloop.load(f"peterson_{case}").simulate()
    slow, fast = recording["weight"], recording["temperature"]
    time, final = at_end(fast)
    assert final == pytest.approx(weight, abs=spread)
    assert time == pytest.approx(end, abs=20)
    assert slow["q"][:3] == pytest.approx(pulses, abs=0.1)
    assert slow["q"][:-1] @ np.diff(slow["time_s"]) / 60 == pytest.approx(feed, abs=10)
    assert np.abs(fast["T"] - fast["T.setpoint"]).max() < 0.1
    if case in ("195000", "175000", "inhibitor"):
        assert fast["Mn.true"][-1] == pytest.approx(slow["Mn.setpoint"][-1], rel=0.002)


@pytest.mark.parametrize(("iteration", "predictions"), [("secant", 5), ("fixed_point", 17)])
def test_one_pulse_to_the_target(iteration, predictions):
    record = run(
        "mma_semibatch",
        law="batch_target",
        sample_time="12 min",
        setpoint={"Mn": 195000},
        manipulate={"q": {}},
        until="X >= 0.85",
        filter=0,
        hold=["T"],
        iteration=iteration,
    ).simulate()["main"]
    assert record["q"][0] == pytest.approx(46.10, abs=0.1)
    assert record["law.iterations"][0] == pytest.approx(predictions, abs=1)


def first_move(**keys):
    """y(k+1) = 0.8 y(k) + 0.2 (u + u^2 / 2), as a lag sampled once a second."""
    plant = model_tables({"y": f"{-math.log(0.8)!r} * (u + u^2 / 2 - y)"})
    loop = {"setpoint": {"y": 1}, "manipulate": {"u": {}}, "move_weights": {"u": 0.3}}
    horizons = {"prediction_horizon": 3, "move_horizon": 1, "sample_time": "1 s"}
    return run(plant, law="nonlinear_dmc", **loop, **horizons, **keys).simulate()["main"]


@pytest.mark.parametrize("iteration", ["fixed_point", "secant"])
def test_the_papers_iterations_agree(iteration):
    record = first_move(iteration=iteration, relaxation=0.5)
    assert record["u"][0] == pytest.approx(1.354279, abs=1e-5)
    assert record["law.spectral_radius"][0] == pytest.approx(0.5, abs=1e-5)


def test_the_spectral_radius_explains_a_fixed_point_that_fails():
    """At beta = 0.5 the last eigenvalue is -0.054702, so at beta = 1 it is -1.109404."""
    assert first_move(iteration="secant")["law.spectral_radius"][0] == pytest.approx(
        1.1094, abs=1e-4
    )
    failed = first_move(iteration="fixed_point")
    assert (failed["law.status"][0], failed["u"][0]) == ("fallback", 0)


def test_the_secant_needs_fewer_predictions():
    secant, fixed = (first_move(iteration=n, relaxation=0.5) for n in ("secant", "fixed_point"))
    assert secant["law.iterations"][0] < fixed["law.iterations"][0]


def test_newton_finds_the_true_optimum():
    assert first_move()["u"][0] == pytest.approx(1.425090, abs=1e-5)
