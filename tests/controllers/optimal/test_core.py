"""The compiled core, against scipy's integrators and optimisers."""

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.integrate import solve_ivp

import stirloop
from stirloop.controllers.optimal.core import Progress
from tests.building import model_tables, run


def core_of(model, **keys):
    controller = run(model, law="nonlinear_dmc", estimator="measured", **keys).controller()
    return controller, controller._compensator.law._core


@pytest.mark.parametrize("stiffness", [2, 40, 1e6])
def test_predictions_and_their_slopes_are_the_models(stiffness):
    equations = {"a": f"{stiffness} * (u + u^3 / 4 - a * (1 + b^2))", "b": "a^2 - b + a * b / 3"}
    keys = {"sample_time": "0.4 s", "setpoint": {"b": 1}, "manipulate": {"u": {}}}
    controller, core = core_of(model_tables(equations), **keys, move_blocks=[1, 2, 7])
    controller.step({"a": 0.3, "b": 0.5})
    levels = np.array([1.0, -0.4, 0.7])

    def predicted(levels):
        def rates(_, x, u):
            a, b = x
            return [stiffness * (u + u**3 / 4 - a * (1 + b**2)), a**2 - b + a * b / 3]

        x, path = [0.3, 0.5], []
        for u in np.repeat(levels, [1, 2, 7]):
            x = solve_ivp(rates, (0, 0.4), x, "LSODA", args=[u], rtol=1e-10, atol=1e-12).y[:, -1]
            path.append(x[1])
        return np.array(path)

    core.plan[:, 0] = np.repeat(levels, [1, 2, 7])
    assert core.predict(slopes=True)
    assert core.outputs[:, 0] == pytest.approx(predicted(levels), abs=2e-4)
    slopes = [(predicted(levels + d) - predicted(levels - d)) / 2e-4 for d in 1e-4 * np.eye(3)]
    assert core.slopes() == pytest.approx(np.transpose(slopes), abs=2e-3)


@pytest.mark.parametrize("seed", range(40))
def test_on_a_linear_plant_the_plan_is_that_of_a_general_solver(seed):
    """First the least excess over the limits, and then the least cost."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(3, 3)) - 1.2 * np.eye(3), random.normal(size=(3, 2))
    blocks = random.integers(1, 4, random.integers(2, 6)).tolist() if seed % 2 else [1] * 8
    start, goal, rate = random.normal(size=3) / 2, random.normal(size=2), random.uniform(0.5, 8)
    top, horizon = random.uniform(0, 0.6), sum(blocks)
    equations = {
        name: " + ".join(f"{k:.17g} * {v}" for k, v in zip([*row, *push], "xyzuv", strict=True))
        for name, row, push in zip("xyz", a, b, strict=True)
    }
    limits = {"min": -1, "max": 1, "max_rate": rate}
    controller, core = core_of(
        model_tables(equations, inputs={"u": 0, "v": 0}),
        sample_time="0.2 s",
        setpoint=dict(zip("xy", goal, strict=True)),
        manipulate={"u": limits, "v": limits},
        move_blocks=blocks,
        prediction_horizon=horizon,
        move_weights={"u": 0.1, "v": 0.03},
        output_limits={"z": {"max": top}},
        tolerance=1e-7,
    )
    controller.step(dict(zip("xyz", start, strict=True)))
    core.plan[:] = 0
    core.predict()
    assert Progress.CONVERGED in [core.improve() for _ in range(3)]
    ours = core.plan[np.cumsum(blocks) - 1].ravel()

    step = linalg.expm(0.2 * np.block([[a, b], [np.zeros((2, 5))]]))[:3]

    def path(levels):
        x = start
        return np.array([x := step @ [*x, *u] for u in np.repeat(levels.reshape(-1, 2), blocks, 0)])

    def moves(levels):
        return np.diff(levels.reshape(-1, 2), axis=0, prepend=0)

    def cost(levels):
        return np.sum((path(levels)[:, :2] - goal) ** 2) + np.sum(
            (moves(levels) * [0.1, 0.03]) ** 2
        )

    def excess(levels):
        return np.maximum(path(levels)[:, 2] - top, 0)

    def least(function, *more):
        rates = optimize.NonlinearConstraint(lambda u: moves(u).ravel(), -0.2 * rate, 0.2 * rate)
        options = {"bounds": [(-1, 1)] * len(ours), "constraints": [rates, *more], "tol": 1e-13}
        return optimize.minimize(function, 0 * ours, method="SLSQP", **options).x

    assert np.abs(ours).max() <= 1
    assert np.abs(moves(ours)).max() <= 0.2 * rate + 1e-12
    safest = least(lambda levels: np.sum(excess(levels) ** 2))
    assert excess(ours) == pytest.approx(excess(safest), abs=1e-3)
    within = optimize.NonlinearConstraint(
        lambda u: path(u)[:, 2], -np.inf, top + excess(ours) + 1e-9
    )
    assert cost(ours) <= cost(least(cost, within)) * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_any_pattern_of_stiff_couplings_follows_the_matrix_exponential(seed):
    """Small models have their loops written out, and the larger ones use tables."""
    random, count = np.random.default_rng(seed), (3, 9, 24)[seed % 3]
    a = random.normal(size=(count, count)) * (random.random((count, count)) < 3 / count)
    np.fill_diagonal(a, -1 - np.abs(a).sum(axis=1))
    speeds, units = 10 ** random.uniform(-1, 5, count), 10 ** random.uniform(-4, 4, count)
    a, b = (speeds * units)[:, None] * a / units, speeds * units * random.normal(size=count)
    names = [f"x{n}" for n in range(count)]
    equations = {
        name: " + ".join(f"{k:.17g} * {v}" for k, v in zip(row, [*names, "u"], strict=True) if k)
        for name, row in zip(names, np.column_stack([a, b]), strict=True)
    }
    start = dict(zip(names, units.tolist(), strict=True))
    keys = {"sample_time": "1 s", "setpoint": {"x0": 0}, "manipulate": {"u": {}}}
    limits = {name: {"max": 1e3 * start[name]} for name in names}
    controller, core = core_of(
        model_tables(equations, start), **keys, prediction_horizon=6, output_limits=limits
    )
    controller.step(start)
    core.plan[:] = 0.7
    assert core.predict(slopes=True)

    step = linalg.expm(np.block([[a, b[:, None]], [np.zeros(count + 1)]]))
    powers = np.array([np.linalg.matrix_power(step, k)[:count] for k in range(1, 7)])
    assert core.outputs / units == pytest.approx(powers @ [*units, 0.7] / units, abs=0.01)
    held = core.slopes().sum(axis=1).reshape(6, count)
    assert held / units == pytest.approx(powers[:, :, -1] / units, abs=0.01)


def test_failure_while_asking_for_the_time_holds_the_input():
    keys = {"sample_time": "0.4 s", "setpoint": {"x": 2}, "manipulate": {"u": {}}}
    controller, _ = core_of(model_tables({"x": "u + u^3 - x - x^3"}), **keys)
    controller._compensator.sample.out_of_time = lambda: {}["clock"]
    move = controller.step({"x": 0})
    assert (move.status, move.inputs) == ("held", {"u": 0})
    assert "KeyError: 'clock'" in move.reason
    controller._compensator.sample.out_of_time = bool
    assert controller.step({"x": 0}).status == "ok"


def test_oversized_problems_are_refused_before_anything_is_compiled(monkeypatch):
    def refusal(equations, **keys):
        keys |= {"sample_time": "1 s", "setpoint": {"x0": 0}, "manipulate": {"u": {}}}
        with pytest.raises(stirloop.InputError) as caught:
            core_of(model_tables(equations), **keys)
        return str(caught.value)

    monkeypatch.setattr("stirloop.models.integrator._methods", pytest.fail)
    monkeypatch.setattr("stirloop.models.compiler._library", pytest.fail)
    lags = {f"x{n}": f"u - x{n}" for n in range(501)}
    assert "501 states and 1 inputs, and the limits for a law or an analysis are 500" in refusal(
        lags
    )
    del lags["x500"]
    assert "above the limit of 20,000,000" in refusal(lags, prediction_horizon=100)
    total = " + ".join(f"({' + '.join(list(lags)[n : n + 50])})" for n in range(0, 500, 50))
    dense = lags | {f"x{n}": f"u - ({total})^2" for n in range(101)}
    assert "on a state is above the limit of 50,000" in refusal(dense)
