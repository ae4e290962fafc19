import math
from pathlib import Path

import numpy as np
import pytest

from stirloop.analysis.summary.curve import Mark
from stirloop.analysis.summary.process import Kind, Process
from stirloop.base.document import Document
from stirloop.controllers.build import resolve_limits
from stirloop.controllers.settings import LimitSettings
from stirloop.models.model_file import build_model
from stirloop.plants.builtin import load_model

HERE = Path(__file__).parent


def process(model, name, output, *setpoints):
    if isinstance(model, dict):
        model = build_model(Document.of({"time_unit": "s"} | model, "model"))
    else:
        model = load_model(model)
    limits = resolve_limits({name: LimitSettings()}, model, 1.0, "manipulate")
    return Process(model, [name], [output], limits, [{output: value} for value in setpoints])


def marks(curve, kind):
    return np.array(sorted((m.input, m.output) for m in curve.landmarks if m.kind is kind))


def test_follows_a_cubic_round_both_folds():
    (curve,) = process(HERE / "cubic.toml", "u", "x").curves
    x = 1 / math.sqrt(3)
    assert marks(curve, Mark.FOLD) == pytest.approx(np.array([[x**3 - x, x], [x - x**3, -x]]))
    assert curve.inputs == pytest.approx(curve.outputs**3 - curve.outputs, abs=1e-6)
    clear = np.abs(np.abs(curve.outputs) - x) > 1e-6
    assert (np.array(curve.stable) == (np.abs(curve.outputs) > x))[clear].all()
    root = np.roots([1, 0, -1, -1]).real.max()
    assert [end.output for end in curve.reachable] == pytest.approx([-root, root])


def test_a_closed_curve_is_followed_once():
    circle = {
        "states": {"x": 1.0},
        "inputs": {"u": {"initial": 0.0, "min": -2, "max": 2}},
        "derivatives": {"x": "1 - x^2 - u^2"},
    }
    (curve,) = process(circle, "u", "x").curves
    assert marks(curve, Mark.FOLD) == pytest.approx(np.array([[-1, 0], [1, 0]]), abs=1e-6)


def test_finds_the_peak_of_the_cold_feed_reactor():
    found = process("cold_feed_cstr", "F", "T", 322)
    (curve,) = found.curves
    assert marks(curve, Mark.PEAK) == pytest.approx(np.array([[0.44379, 346.104]]), rel=1e-5)
    assert [end.output for end in curve.reachable] == pytest.approx([300, 346.104], rel=1e-5)
    assert {m.kind for m in curve.landmarks} == {Mark.LIMIT, Mark.PEAK}
    zeros = [place.linear.zeros()[0].real for place in found.equilibria]
    assert zeros == pytest.approx([3.276, 4.944], rel=1e-3)


def test_finds_where_the_brusselator_starts_to_oscillate():
    brusselator = {
        "states": {"x": 1.0, "y": 1.0},
        "inputs": {"b": {"initial": 1.0, "min": 0.5, "max": 3}},
        "derivatives": {"x": "1 + x^2 * y - (b + 1) * x", "y": "b * x - x^2 * y"},
    }
    (curve,) = process(brusselator, "b", "y").curves
    assert marks(curve, Mark.STABILITY) == pytest.approx(np.array([[2, 2]]))


def test_instability_between_two_stable_steady_states_counts():
    model = load_model(HERE / "cubic.toml").with_values(initial={"x": -1, "u": 0})
    limits = resolve_limits({"u": LimitSettings()}, model, 1.0, "manipulate")
    assert Process(model, ["u"], ["x"], limits, [{"x": -0.9}]).stable is True
    assert Process(model, ["u"], ["x"], limits, [{"x": 1.0}]).stable is False


def test_tells_continuous_integrating_and_batch_processes_apart():
    assert process("two_cstrs", "qc", "CA2").kind is Kind.CONTINUOUS
    assert process(HERE / "tank.toml", "valve", "level", 3).kind is Kind.INTEGRATING
    assert process("mma_semibatch", "Tj", "T", 340).kind is Kind.BATCH
    filling = {"states": {"h": 1.0}, "inputs": {"q": 2.0}, "derivatives": {"h": "q - 1"}}
    assert process(filling, "q", "h", 2).kind is Kind.INTEGRATING
