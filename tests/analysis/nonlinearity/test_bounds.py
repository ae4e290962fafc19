import csv
import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import impulse

from stirloop.analysis.nonlinearity.bode import bode_picture
from stirloop.analysis.nonlinearity.bounds import bounds_at, measure_bounds, smallest_filter_s
from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Norm, Obstacle
from stirloop.analysis.nonlinearity.operating import operating_point
from stirloop.analysis.nonlinearity.setpoints import setpoint_range
from stirloop.analysis.papers import eker_bounds
from stirloop.base.errors import InputError
from stirloop.plants.builtin import load_model

# Eker and Nikolaou's examples: model, input, output, their unit of time in s, filter order.
EXAMPLES = {
    "E1": ("two_cstrs", {"qc": 100}, "CA2", 60, 2),
    "E4": ("inverse_response_cstr", {"F": 1.133}, "T", 3600, 2),
    "E5": ("van_de_vusse", {"D": 19.19}, "CB", 60, 1),
}
# Every cell of their Tables 2, 4 and 6 to 10, as an independent implementation recomputes it.
CELLS = list(csv.DictReader(Path(__file__).with_name("eker_nikolaou.csv").read_text().splitlines()))


@cache
def example_point(example):
    name, inputs, output, *_ = EXAMPLES[example]
    return operating_point(load_model(name), inputs, [output])


@cache
def loop_of(example, lag, norm="2", weight=0, delay=0):
    *_, seconds, order = EXAMPLES[example]
    return ImcLoop(
        example_point(example),
        filter_s=lag * seconds,
        filter_order=order,
        norm=Norm(norm),
        weight_s=weight * seconds,
        delay_s=delay * seconds,
    )


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: "-".join(list(cell.values())[:5]))
def test_meets_the_recomputed_tables(cell):
    lag, gamma = float(cell["filter"]), float(cell["gamma"])
    loop = loop_of(cell["example"], lag, cell["norm"], 10 * lag if cell["table"] == "10" else 0)
    found = bounds_at(loop, float(cell["eps"]))
    assert found.gamma == pytest.approx(gamma, rel=0.002)
    if gamma >= 1:
        assert (found.eta_min, found.nu_max, found.obstacle) == (None, None, Obstacle.GAMMA)
        return
    eta_min = float(cell["eta_min"])
    assert found.eta_min == pytest.approx(eta_min, rel=0.005)
    assert found.nu_max * (1 - found.gamma) == pytest.approx(eta_min * (1 + gamma), rel=0.005)
    if gamma < 0.9:
        assert found.nu_max == pytest.approx(float(cell["nu_max"]), rel=0.01)


def test_every_claim_has_its_documented_verdict():
    found = list(eker_bounds.claims())
    assert [claim for claim in found if claim.verdict is not claim.expected] == []
    assert len(found) == 23


@pytest.mark.parametrize(
    ("example", "eps", "input_change", "output_change"),
    [
        ("E1", 1.25e-3, 3.8855, 1.4216e-3),
        ("E1", 3.25e-3, 10.102, 4.6876e-3),
        ("E4", 2.5, 0.33813, 2.1419),
        ("E4", 13.0, 1.7583, 5.5061),
        ("E5", 0.03, -0.068846 * 60, 0.017760),
        ("E5", 0.034, -0.078025 * 60, 0.017807),
    ],
)
def test_finds_the_steady_state_of_an_eps(example, eps, input_change, output_change):
    found = bounds_at(loop_of(example, 1), eps)
    assert found.input_change == pytest.approx(input_change, rel=1e-3)
    assert found.output_change == pytest.approx(output_change, rel=1e-3)


def test_open_loop_measure():
    loop = loop_of("E1", 1)
    assert bounds_at(loop, 7.7793 * loop.gain).open_loop == pytest.approx(2.844, rel=0.01)


@pytest.mark.parametrize(
    ("delay", "minutes"),
    [(0, [0, 0, 0.542, 0.687, 0.881]), (5, [2.091, 2.500, 3.234, 3.509, 3.969])],
)
def test_smallest_filters(delay, minutes):
    loop = loop_of("E1", 1, delay=delay)
    changes = 0, 3.8896, 7.7793, 8.5572, 9.3351, 10.113
    *found, last = (smallest_filter_s(loop, change * loop.gain) for change in changes)
    assert np.divide(found, 60) == pytest.approx(minutes, rel=0.01)
    assert last is None


@pytest.mark.parametrize(
    ("example", "lag", "eps"),
    [
        ("E1", 0.1, 1.546e-3),
        ("E1", 1, 3.118e-3),
        ("E1", 10, 3.127e-3),
        ("E4", 1, 12.74),
        ("E5", 1, 0.03229),
    ],
)
def test_setpoints_end_where_gamma_reaches_one(example, lag, eps):
    loop, (start,) = loop_of(example, lag), EXAMPLES[example][1].values()
    upwards = sorted((start, loop.gain * math.inf))
    high = setpoint_range(loop, upwards).high
    assert (high.eps, high.obstacle) == (pytest.approx(eps, rel=1e-3), Obstacle.GAMMA)


def test_setpoints_respect_the_limits_of_the_input():
    found = setpoint_range(loop_of("E4", 1))
    assert (found.low.input, found.high.input) == pytest.approx((0.5, 2.8))
    assert found.high.obstacle is Obstacle.INPUT_LIMIT


def test_van_de_vusse_is_safe_away_from_its_peak():
    report = measure_bounds(loop_of("E5", 1), -0.115)
    assert 0.7 < report.over.gamma < 0.76
    assert (report.over.start, report.over.end) == (-0.115, 0)


@pytest.mark.parametrize("norm", Norm)
def test_everything_vanishes_for_a_linear_system(point_of, norm):
    point = point_of({"a": "u - a", "b": "3 * (a - b)", "c": "1 - c"}, {"y": "2 * b - a + c"})
    report = measure_bounds(ImcLoop(point, norm=norm), 5.0, start=-5.0)
    over = report.over
    assert max(over.gamma, over.eta_min, over.nu_max, over.open_loop) < 1e-9
    assert over.smallest_filter_s == 0
    assert report.setpoints.high.obstacle is Obstacle.SEARCH_ENDS


@pytest.mark.parametrize("norm", Norm)
@pytest.mark.parametrize("rates", [[1], [1, 1e3, 1e7], [1] * 12])
def test_a_change_of_gain_alone_is_gamma_whatever_the_filter(point_of, norm, rates):
    feeds = ["u^2", *(f"x{i}" for i in range(len(rates)))]
    train = {f"x{i}": f"{rate} * ({feeds[i]} - x{i})" for i, rate in enumerate(rates)}
    loop = ImcLoop(point_of(train, {"y": feeds[-1]}), filter_s=1e-3, norm=norm)
    assert loop.filter_order == len(rates)
    assert bounds_at(loop, 0.4).gamma == pytest.approx(0.2, rel=1e-6)
    assert smallest_filter_s(loop, 0.4) == 0
    assert bounds_at(loop, -2.0).gamma == pytest.approx(1)  # at u = 0 the input does nothing


def test_a_delay_in_the_infinity_norm_meets_its_closed_form(point_of):
    # (exp(-s) - 1) / (lambda s + 1) has the area 2 (1 - exp(-1 / lambda)).
    loop = ImcLoop(point_of({"x": "u - x"}), filter_s=3, norm=Norm.INFINITY, delay_s=1)
    assert bounds_at(loop, 0).gamma == pytest.approx(2 * (1 - math.exp(-1 / 3)), rel=1e-6)
    assert smallest_filter_s(loop, 0) == pytest.approx(1 / math.log(2), rel=1e-4)


def test_a_narrow_resonance_meets_direct_calculation(point_of):
    # At u = 8 the stiffness is 12 where it was 3, so Lu / L - 1 = -9 / (s^2 + 0.02 s + 12).
    point = point_of({"x": "v", "v": "u - x^3 - 0.02 * v"}, {"y": "x"}, initial={"v": 0})
    denominator = np.polymul([1, 0.02, 12], [1, 2, 1])
    peak = np.abs(9 / np.polyval(denominator, 1j * np.linspace(3.4, 3.5, 100_001))).max()
    times, response = impulse(([9], denominator), T=np.linspace(0, 1200, 60_001))
    for norm, expected in (Norm.TWO, peak), (Norm.INFINITY, np.trapezoid(abs(response), times)):
        found = bounds_at(ImcLoop(point, filter_s=1, norm=norm), 7 / 3)
        assert found.gamma == pytest.approx(expected, rel=1e-3)


def test_a_range_takes_its_worst_point_even_inside(point_of):
    # The gain is 2 + sin(u - 1), so gamma is |sin(u - 1)| / 2.
    loop = ImcLoop(point_of({"x": "2 * u - cos(u - 1) - x"}))
    report = measure_bounds(loop, 2 * math.pi)
    assert report.at.gamma < 1e-9
    assert report.over.gamma == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("example", "eps", "obstacle"),
    [("E1", 4e-3, Obstacle.UNSTABLE), ("E1", 1e-2, Obstacle.BRANCH_ENDS)],
)
def test_nothing_is_claimed_without_a_stable_steady_state(example, eps, obstacle):
    report = measure_bounds(loop_of(example, 10), eps, points=3)
    assert (report.at.gamma, report.at.obstacle) == (None, obstacle)
    assert report.over.gamma is report.smallest_filter_s is report.over.smallest_filter_s is None
    assert any("undefined" in warning for warning in report.warnings)


def test_too_long_a_delay_leaves_no_setpoints():
    assert setpoint_range(loop_of("E1", 1, delay=5)) is None


def test_the_bode_picture_shows_gamma():
    loop = loop_of("E1", 2, delay=5)
    picture = bode_picture(loop, [2e-3])
    closest = (picture.errors[2e-3] / picture.ceiling).max()
    assert closest == pytest.approx(bounds_at(loop, 2e-3).gamma, rel=1e-3)


@pytest.mark.parametrize(
    ("output", "message"), [("a - b", "no steady effect"), ("u - 2 * a + 2 * b", "imaginary axis")]
)
def test_refuses_a_process_with_no_stable_inverse(point_of, output, message):
    with pytest.raises(InputError, match=message):
        ImcLoop(point_of({"a": "u - a", "b": "a - b"}, {"y": output}))
