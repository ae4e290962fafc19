"""Linear IMC on nonlinear reactors, against a separate continuous-time implementation."""

import numpy as np
import pytest
from scipy import signal

from tests.building import settling, shipped, simulate

UNLIMITED = {"min": -np.inf, "max": np.inf}
# Model, input, its value, output, its steady value, seconds per unit, filter order, zero.
SERIES = "two_cstrs", "qc", 100, "CA2", 0.00529269, 60, 2, None
INVERSE = "inverse_response_cstr", "F", 1.133, "T", 547.5829, 3600, 2, 2.5945
VUSSE = "van_de_vusse", "D", 19.19, "CB", 1.072777, 60, 1, None
AT_REST = {"CA": 2.48372, "CB": 1.072777, "T": 114.0389, "TK": 112.7544}


@pytest.mark.parametrize(
    ("example", "step", "lag", "peak"),
    [
        (SERIES, 4.2e-3, 1, 0.244),
        (SERIES, 4.2e-3, 10, 0.187),
        (SERIES, 0.0025, 1, 0.1290),
        (SERIES, 0.0029, 5, 0.1286),
        (INVERSE, 3.74, 1, 0.1396),
        (INVERSE, 4.29, 5, 0.1388),
        (INVERSE, 5.39, 1, 0.2074),
        (VUSSE, 0.0145, 1, 0.0130),
        (VUSSE, 0.0158, 10, 0.0646),
    ],
)
def test_the_gap_to_the_ideal_linear_response(example, step, lag, peak):
    name, u, nominal, y, steady, seconds, order, zero = example
    initial = {u: nominal} | (AT_REST if example is VUSSE else {})
    record = simulate(
        name,
        f"{max(6 * lag, 15) * seconds} s",
        {"initial": initial},
        law="imc",
        sample_time=f"{lag * seconds / 100} s",
        setpoint={y: steady + step},
        manipulate={u: UNLIMITED},
        time_constant=f"{lag * seconds} s",
        filter_order=order,
        initial=initial,
    )
    top, bottom = ([-1, zero], [1, zero]) if zero else ([1], [1])
    for _ in range(order):
        bottom = np.polymul(bottom, [lag, 1])
    ideal = signal.step((top, bottom), T=record["time_s"] / seconds)[1]
    assert np.abs((record[y] - steady) / step - ideal).max() == pytest.approx(peak, rel=0.03)


def test_a_step_of_4_2_is_tracked_and_one_of_5_2_ends_in_a_limit_cycle():
    assert shipped("eker_tracked")["qc"][-1] == pytest.approx(109.345, rel=1e-3)
    cycle = shipped("eker_limit_cycle", duration="50 min", sample_time="0.25 s")["CA2"][-2400:]
    cycle -= 0.0052927
    assert (cycle.min(), cycle.max()) == pytest.approx((0.63e-3, 9.90e-3), rel=0.03)


def test_an_unmodelled_delay_needs_a_slow_filter():
    slow = shipped("eker_delay_slow")
    assert slow["CA2"].max() - 0.0052927 == pytest.approx(5.87e-3, rel=0.03)
    assert settling(slow, "CA2.true", 0.02 * 4.5e-3) / 60 == pytest.approx(90, rel=0.03)
    fast = shipped("eker_delay_fast", duration="6 min")
    assert fast["time_s"][np.argmax(fast["qc"] < 0)] / 60 == pytest.approx(5.7, rel=0.03)


def test_a_setpoint_above_the_peak_washes_the_reactor_out():
    assert shipped("eker_inverse_held")["F"][-1] == pytest.approx(2.783, rel=0.003)
    lost = shipped("eker_inverse_escapes", duration="150 h")
    fallen = lost["time_s"][(lost["time_s"] > 36000) & (lost["T"] < 547.583)]
    assert fallen[0] / 3600 == pytest.approx(138, rel=0.03)
