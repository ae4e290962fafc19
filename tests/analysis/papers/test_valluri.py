"""Expected values were recomputed from the paper's equations by a separate implementation."""

import numpy as np
import pytest

from tests.building import at, iae, run, settling, shipped


@pytest.mark.parametrize(
    ("name", "changes", "area", "early", "late", "limited", "settled"),
    [
        ("valluri_linear", {}, 19.6, 0.640, 0.994, 0, 77),
        ("valluri_linear", {"estimator": "measured"}, 19.6, 0.640, 0.994, 0, 77),
        ("valluri_linear_limited", {}, 32.9, 0.363, 0.983, 48, 97),
        ("valluri_linear_limited", {"estimator": "measured"}, 32.9, 0.363, 0.983, 48, 97),
        ("valluri_linear_limited", {"integral": "tracking"}, 32.9, 0.363, 0.983, 48, 97),
        ("valluri_linear_limited", {"law": "imc"}, 32.9, 0.363, 0.983, 48, 97),
        ("valluri_linear_limited", {"law": "model_state_feedback"}, 32.9, 0.363, 0.983, 48, 97),
        ("valluri_linear_clipped", {}, 52.1, 0.363, 0.862, 28, 290),
    ],
)
def test_linear_example(name, changes, area, early, late, limited, settled):
    record = shipped(name, **changes)
    assert iae(record, "y") == pytest.approx(area, rel=0.02)
    assert (at(record, "y", 20), at(record, "y", 100)) == pytest.approx((early, late), abs=0.005)
    assert np.sum(record["u.at_limit"] > 0) == pytest.approx(limited, abs=2)
    assert settling(record, "y", 0.02) == pytest.approx(settled, abs=2)
    assert record["y"].max() <= 1 + 1e-9


def example_one(**keys):
    loop = {"law": "shortest_horizon", "setpoint": {"y": 0}, "manipulate": {"u": {}}}
    return run("first_order", **loop, sample_time="10 ms", gamma=[20], **keys).controller()


def test_table_1_modified_imc_and_model_state_feedback():
    """u = Q1 e' - Q2 u, with Q1 = 2.5 and Q2 = 4 / (100 s + 1), which is 2 x."""
    controller = example_one()
    for step in range(3000):
        x = 2 * (1 - np.exp(-step * 0.01 / 100))  # under an applied input of 1
        move = controller.step({"y": x + 0.3, "u": float(step > 0)}, {"y": 1})
        assert move.requested["u"] == pytest.approx(2.5 * 0.7 - 2 * x, abs=1e-7)


def test_table_1_reduced_order_model_state_feedback():
    """u = 2.5 (e + eta) - 2 x, with eta = (4 x + 2 u) / (100 s + 5)."""
    controller = example_one(estimator="measured")
    for step in range(3000):
        move = controller.step({"y": 0.4, "x": 0.4, "u": 0.7}, {"y": 1})
        final = (4 * 0.4 + 2 * 0.7) / 5
        eta = final + (0.4 - final) * np.exp(-step * 0.01 / 20)
        assert move.requested["u"] == pytest.approx(2.5 * (0.6 + eta) - 2 * 0.4, abs=1e-4)


@pytest.mark.parametrize(
    ("case", "area", "highest", "lowest", "limited", "settled"),
    [
        ("a1", 250, 0.400, None, 0, 2880),
        ("a2", 737, 0.461, 0.351, 1980, 14740),
        ("a3", 393, 0.400, None, 1200, 3370),
        ("a4", 434, 0.400, None, 550, 4000),
        ("b1", 23.3, 0.4005, 0.3885, 0, 2140),
        ("b2", 78.7, 0.4137, 0.3858, 5560, 8060),
        ("b3", 51.2, 0.4005, 0.3858, 3650, 4260),
        ("b4", 52.0, 0.4004, 0.3858, 2330, 4370),
    ],
)
def test_bioreactor(case, area, highest, lowest, limited, settled):
    record = shipped(f"valluri_{case}")
    S, tolerance = record["S"], 0.003 if case[0] == "a" else 0.0005
    assert iae(record, "S") == pytest.approx(area, rel=0.03)
    assert S.max() == pytest.approx(highest, abs=tolerance)
    if lowest:
        assert S[S.argmax() if case[0] == "a" else 0 :].min() == pytest.approx(
            lowest, abs=tolerance
        )
    assert 10 * np.sum(record["D.at_limit"] > 0) == pytest.approx(limited, rel=0.03)
    assert settling(record, "S", 0.004) == pytest.approx(settled, rel=0.03)


def test_off_the_limits_the_plain_and_modified_laws_are_one():
    modified, plain = (
        shipped("valluri_b1", duration="3000 s", integral=kind)["D"]
        for kind in ("tracking", "plain")
    )
    assert modified.max() == pytest.approx(1.473e-4, rel=0.01)
    np.testing.assert_allclose(modified, plain, rtol=1e-9)


def test_the_static_law_leaves_the_offset_that_the_disturbance_explains():
    record = shipped("valluri_b1", duration="10000 s", integral="none")
    expected = 630 * record["D"][-1] * (1.44 - 1.8)
    assert record["S"][-1] - 0.4 == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("case", "area", "limited", "hottest", "settled"),
    [("c2", 373, 157, 400.0, 590), ("d2", 533, 153, 404.3, 1198)],
)
def test_chemical_reactor(case, area, limited, hottest, settled):
    record = shipped(f"valluri_{case}")
    CA, T = record["CA.true"], record["T.true"]
    assert iae(record, "CA.true") == pytest.approx(area, rel=0.02)
    assert (CA.max(), CA[-1]) == pytest.approx((3.279, 1.32), abs=0.02)
    assert (CA.argmax(), np.sum(record["Q"] == 25)) == pytest.approx((144, limited), abs=5)
    assert (T.max(), T[-1]) == pytest.approx((hottest, 400.03), abs=0.3)
    assert settling(record, "CA.true", 0.02 * 1.32) == pytest.approx(settled, abs=5)
    assert record["Q"][-1] == pytest.approx(-1.027, abs=0.005)


def test_with_no_limits_the_reactor_follows_the_requested_response():
    record = shipped("valluri_c1", duration="10 s")
    assert record["Q"][0] == pytest.approx(1.86e5, rel=0.01)
    assert record["CA.true"][-1] == pytest.approx(0.3402, abs=0.002)


def test_clipped_imc_stays_cold():
    record = shipped("valluri_c3")
    assert (record["CA.true"].max(), record["CA.true"][-1]) == pytest.approx((8.70, 7.93), abs=0.02)
    assert record["T.true"].max() == pytest.approx(310.7, abs=0.3)
    assert np.sum(record["Q"] == 25) == pytest.approx(12, abs=5)


def test_an_input_penalty_leaves_its_offset():
    record = shipped("valluri_c2", duration="5000 s", input_penalty=1e-10)
    assert abs(record["CA.true"][-1] - 1.32) == pytest.approx(0.0033, rel=0.05)


def test_error_feedback_oscillates_under_a_richer_feed():
    record = shipped("valluri_rich_feed")
    late = record["CA.true"][record["time_s"] > 20000]
    assert at(record, "CA.true", 4000) == pytest.approx(1.227, abs=0.02)
    assert (late.min(), late.max()) == pytest.approx((0.57, 2.39), abs=0.05)


def test_the_kalman_filter_cures_it():
    record = shipped("kalman_rich_feed", duration="4000 s")
    assert np.abs(record["CA.true"][2000:] / 1.32 - 1).max() < 0.01
    assert record["CAi.estimate"][-1] == pytest.approx(10.2, abs=0.005)


def test_the_bioreactor_holds_its_unstable_state_with_only_the_substrate_measured():
    record = shipped("kalman_bioreactor", duration="30 h")
    assert "X" not in record
    assert np.abs(record["S.true"][record["time_s"] > 7200] - 0.4).max() < 0.004
    assert record["X.estimate"][-1] == pytest.approx(record["X.true"][-1], abs=0.005)
