import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov

from stirloop.analysis.nonlinearity.balancing import balance
from stirloop.analysis.nonlinearity.gramians import Kind, measure_gramians
from stirloop.analysis.nonlinearity.operating import operating_point
from stirloop.analysis.papers import hahn
from stirloop.analysis.papers.claim import Verdict
from stirloop.base.errors import InputError
from stirloop.models.compiler import find_compiler
from stirloop.plants.builtin import load_model
from tests.tools import require

# From an independent implementation: phi_c and phi_o at sizes 0.1, 0.5 and 0.9; Hankel values.
RECOMPUTED = {
    "1": ([0.000504, 0.01278, 0.04271], [0.00465, 0.1313, 0.6220], [0.44016, 0.012543]),
    "2": ([0.006478, 0.1743, 0.6805], [0.000459, 0.01153, 0.03810], [0.23018, 0.080682]),
    "3A": ([0.02762, 1.012, 12.37], [0.7593, 0.8217, 0.7573], [0.14510, 0.090483, 0.0020553]),
    "3B": ([0.000408, 0.01052, 0.03452], [0.3083, 0.5129, 0.5215], [0.31700, 0.23149, 0.084007]),
}


def test_the_papers_examples_meet_the_recomputed_table_and_their_documented_verdicts():
    reports = {case: hahn.measure(case) for case in RECOMPUTED}
    for case, (phi_c, phi_o, hankel) in RECOMPUTED.items():
        report = reports[case]
        assert [item.size for item in report.curve[::4]] == pytest.approx([0.1, 0.5, 0.9])
        assert [item.phi_c for item in report.curve[::4]] == pytest.approx(phi_c, rel=0.005)
        assert [item.phi_o for item in report.curve[::4]] == pytest.approx(phi_o, rel=0.005)
        assert report.hankel_values == pytest.approx(hankel, rel=1e-3)
        assert report.warnings == ()
    found = list(hahn.judge(reports))
    assert [claim for claim in found if claim.verdict is not claim.expected] == []
    verdicts = {claim.printed: claim.verdict for claim in found}
    assert verdicts["8"] is verdicts["94"] is Verdict.NOT_REPRODUCED


@pytest.mark.parametrize("case", RECOMPUTED)
def test_a_small_perturbation_sees_a_linear_process(case):
    report = hahn.measure(case, 0.001, points=1)
    assert max(report.phi_c, report.phi_o) < 0.002


def test_default_grid_agrees_with_a_fine_even_one():
    point = operating_point(load_model("cyclopentanol_cstr"), None, ["CB", "T"])
    default = measure_gramians(point, 0.3, points=1)
    even = measure_gramians(point, 0.3, step_s=default.pulse_width_s, points=1)
    assert (default.phi_c, default.phi_o) == pytest.approx((even.phi_c, even.phi_o), rel=0.01)


def test_compiled_and_interpreted_runs_agree(monkeypatch, tmp_path):
    interpreted = hahn.measure("2", 0.5, points=1)
    monkeypatch.delenv("STIRLOOP_COMPILER")
    monkeypatch.setenv("STIRLOOP_CACHE", str(tmp_path))
    require(find_compiler(), "a C compiler")
    compiled = hahn.measure("2", 0.5, points=1)
    assert list(tmp_path.glob("*.so"))
    assert compiled.phi_c == pytest.approx(interpreted.phi_c, rel=1e-6)
    assert compiled.phi_o == pytest.approx(interpreted.phi_o, rel=1e-6)


LINEAR = {
    "one state": ({"x": "2 * u - x"}, {}),
    "stiff": ({"a": "1e6 * (u - a)", "b": "0.01 * (a - b)"}, {}),
    "ringing": ({"a": "b - 1", "b": "u - a - 0.05 * (b - 1)"}, {}),
    "not minimal": ({"a": "u - a + c", "b": "a - 3 * b", "c": "2 - 2 * c"}, {"y": "a + c"}),
    "twins": ({"a": "u - a", "b": "u - b"}, {"y": "a + 2 * b"}),
    "long train": (
        {f"x{i}": f"{f'x{i - 1}' if i else 'u'} - x{i}" for i in range(12)},
        {"y": "x11"},
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_both_measures_vanish_for_a_linear_system(point_of, name):
    report = measure_gramians(point_of(*LINEAR[name]), 0.9, points=1)
    assert max(report.phi_c, report.phi_o) < 1e-5
    assert (report.kind, report.warnings) == (Kind.MILD, ())


def test_both_vanish_with_two_inputs_and_steady_values_of_zero(point_of):
    zeros = dict.fromkeys("abuv", 0.0)
    point = point_of({"a": "u - a + b", "b": "v - 2 * b"}, inputs="uv", initial=zeros)
    report = measure_gramians(point, 0.5, points=1)
    assert max(report.phi_c, report.phi_o) < 1e-6


def test_a_wiener_system_has_only_output_nonlinearity(point_of):
    # With y = x^2 and x - 1 = c exp(-t), the gramian is 2 + c^2 / 4 where the linear one is 2.
    report = measure_gramians(point_of({"x": "u - x"}, {"y": "x^2"}), 0.95)
    assert max(item.phi_c for item in report.curve) < 1e-6
    assert report.phi_o == pytest.approx(0.95**2 / 8, rel=0.005)
    assert report.kind is Kind.WIENER


def test_a_hammerstein_system_has_only_input_nonlinearity(point_of):
    report = measure_gramians(point_of({"a": "u^3 - a", "b": "a - b"}), 0.5)
    assert max(item.phi_o for item in report.curve) < 1e-6
    assert report.kind is Kind.HAMMERSTEIN
    assert "not affine in u" in report.warnings[0]


def test_a_quick_valve_does_not_hide_the_process_behind_it(point_of):
    point = point_of({"x": "valve^3 - x", "valve": "1e5 * (u - valve)"}, {"y": "x"})
    behind = measure_gramians(point, 0.5, points=1)
    # The cube makes the two pulses larger on average; one of unit width has 2 / e of the energy.
    excess = ((1.5**3 - 1) ** 2 + (0.5**3 - 1) ** 2) / 2 / 1.5**2 - 1
    assert behind.phi_c == pytest.approx(excess * 2 / math.e, rel=0.005)


def test_each_input_adds_its_own_nonlinearity(model_file):
    model = load_model(model_file({"x": "u + v^3 - 2 * x"}, inputs="uv"))
    only_u, both = (operating_point(model, inputs) for inputs in ({"u": None}, None))
    assert measure_gramians(only_u, 0.5, points=1).phi_c < 1e-6
    assert measure_gramians(both, 0.5, points=1).phi_c > 0.1


def test_an_unreachable_and_an_unseen_state_change_nothing(point_of):
    core = {"x": "u - x^3"}
    padded = core | {"unseen": "x^2 - 3 * unseen", "unreached": "2 - 2 * unreached"}
    small, large = (
        measure_gramians(point_of(rates, {"y": "x"}), 0.5, pulse_s=1, step_s=0.005, samples=4000)
        for rates in (core, padded)
    )
    assert len(large.hankel_values) == 1
    assert small.kind is large.kind
    assert (large.phi_c, large.phi_o) == pytest.approx((small.phi_c, small.phi_o), rel=1e-4)


def test_a_state_at_zero_is_scaled_by_its_range(point_of):
    initial = {"x": {"initial": 0, "min": -1, "max": 1}, "u": 0}
    report = measure_gramians(point_of({"x": "u - x"}, {"y": "x + x^2"}, initial=initial), 0.25)
    assert report.phi_o == pytest.approx(0.5**2 / 2, rel=0.005)


def test_warns_of_a_run_that_settles_elsewhere(point_of):
    report = measure_gramians(point_of({"x": "u - 1 - (x - 1) * (x - 1.42) * (x - 2)"}), 0.5)
    assert "does not return" in report.warnings[0]
    assert "moving x up (from size 0.45)" in report.warnings[0]


def test_a_run_that_escapes_is_a_result(point_of):
    report = measure_gramians(point_of({"x": "(u - x) + 2.4 * (x - 1)^2"}), 0.5)
    assert math.isfinite(report.curve[0].phi_o)
    assert report.phi_o == math.inf
    assert report.kind is Kind.BOTH
    assert "no finite solution" in report.warnings[0]


def test_warns_of_a_coarse_grid(point_of):
    report = measure_gramians(point_of({"x": "u - x"}), step_s=1.0, points=1)
    assert "even the linearised model" in report.warnings[0]


def test_refuses_an_input_that_reaches_no_output(point_of):
    with pytest.raises(InputError, match="does not reach"):
        measure_gramians(point_of({"a": "u - a", "b": "1 - b"}, {"y": "b"}))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_balancing_finds_a_minimal_part_in_any_coordinates(seed, count):
    random = np.random.default_rng(seed)
    a = -np.diag(3.0 ** np.arange(count + 2))
    b, c = random.uniform(0.5, 2, (2, count + 2))
    b[-1] = c[-2] = 0
    turn = np.linalg.qr(random.normal(size=a.shape))[0]
    a, b, c = turn @ a @ turn.T, turn @ b, turn @ c
    wc, wo = (solve_continuous_lyapunov(a, -np.outer(v, v)) for v in (b, c))
    found = balance(wc, wo)
    diagonal = np.diag(found.hankel_values)
    assert len(diagonal) == count
    assert found.forward @ wc @ found.forward.T == pytest.approx(diagonal, abs=1e-9)
    assert found.backward.T @ wo @ found.backward == pytest.approx(diagonal, abs=1e-9)
