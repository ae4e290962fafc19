"""Loops of one structure share their design, and no others do."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

import stirloop
from stirloop.controllers.analytic import sampling, verdicts
from stirloop.models import integrator, steady
from stirloop.models.sharing import Shared
from tests.building import model, model_tables, run


@pytest.fixture(autouse=True)
def forget(monkeypatch):
    def forget():
        monkeypatch.setattr(verdicts, "_VERDICTS", Shared(100))
        monkeypatch.setattr(steady, "_BRANCHES", Shared(100))
        monkeypatch.setattr(integrator, "_METHODS", Shared(100))

    forget()
    return forget


def outcome(a="a", b="b", u="u", k=1.0, power=2, top=9, seconds=0.1, goal=1.2):
    """The warnings and first moves of a loop on a process with a zero, or else its refusal."""
    equations = {a: f"k * {u} - {a}^{power}", b: f"2 * {a} - {b} - {u} / 4"}
    states = {a: {"initial": 1, "max": top}, b: 1.75}
    tables = model_tables(equations, states, {u: 1}, parameters={"k": k})
    keys = {"sample_time": f"{seconds} s", "setpoint": {b: goal}, "manipulate": {u: {}}}
    try:
        checked = run(tables, law="model_state_feedback", time_constant="2 s", **keys)
    except stirloop.InputError as error:
        return str(error)
    step = checked.controller().step
    return checked.warnings, [step({b: 1.75}).inputs[u] for _ in range(5)]


def test_loop_with_other_names_repeats_no_costly_work(monkeypatch):
    first = outcome()
    assert len(set(first[1])) == 5
    monkeypatch.setattr(sampling, "_choose", pytest.fail)
    monkeypatch.setattr(integrator, "_methods", pytest.fail)
    monkeypatch.setattr(steady.SteadyStates, "_continue", pytest.fail)
    assert outcome("level", "T", "valve") == first


@pytest.mark.parametrize(
    "change",
    [{"k": 1.1}, {"power": 3}, {"seconds": 3}, {"goal": 2}, {"goal": 2, "top": 1.05}, {"goal": 9}],
    ids=str,
)
def test_loop_that_differs_is_designed_as_if_it_were_alone(change, forget):
    alone = outcome(**change)
    forget()
    others = [outcome(**keys) for keys in ({}, {"goal": 2}) if keys != change]
    assert outcome(**change) == alone
    assert alone not in others


@pytest.mark.parametrize("compiler", ["none", "cc"])
def test_shared_integrator_serves_several_threads_at_once(compiler, monkeypatch):
    monkeypatch.setenv("STIRLOOP_COMPILER", compiler)
    flows = [integrator.Integrator(model({"x": "1e6 * (u - x)", "y": "x - y"})) for _ in range(4)]

    def follow(number):
        for step in range(300):
            flows[number].inputs[0] = number * (-1) ** step
            flows[number].advance(0.01)
        return flows[number].state[1]

    with ThreadPoolExecutor(4) as pool:
        ends = list(pool.map(follow, range(4)))
    swing = -math.tanh(0.005) * (1 - math.exp(-3))
    assert ends == pytest.approx([number * swing for number in range(4)], rel=1e-3)


def test_loops_of_a_large_plant_record_only_their_own_truth():
    def tank(n):
        return model_tables({f"x{n}": f"u{n} - x{n}"}, inputs={f"u{n}": 0})

    inputs = {f"u{n}": n for n in range(101)}
    plant = model_tables({f"x{n}": f"u{n} - x{n}" for n in range(101)}, inputs=inputs)
    keys = {"law": "shortest_horizon", "sample_time": "0.1 s", "time_constant": "1 s"}
    loops = {
        f"tank{n}": keys | {"setpoint": {f"x{n}": n}, "manipulate": {f"u{n}": {}}} for n in (7, 90)
    }
    tables = {"model": plant, "duration": "9 s", "loops": loops}
    with pytest.raises(stirloop.InputError, match="give each loop a model of its own"):
        stirloop.Run(tables)
    for n in (7, 90):
        loops[f"tank{n}"]["model"] = tank(n)
    record = stirloop.Run(tables).simulate()["tank90"]
    assert [name for name in record if name.endswith(".true")] == ["x90.true"]
    assert record["x90.true"][-1] == pytest.approx(90, rel=1e-3)
