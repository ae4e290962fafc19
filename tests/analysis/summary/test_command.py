import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import stirloop
from stirloop.analysis.summary import advice
from stirloop.plants.builtin import builtin_names

HERE = Path(__file__).parent

# A load on each reactor, chosen apart from the one that the summary tries.
MISMATCH = {
    "bioreactor": {"Sf": 1.75},
    "cold_feed_cstr": {"UA": 1750},
    "cyclopentanol_cstr": {"k30": 9.2e9},
    "dimensionless_cstr": {"Da": 0.074},
    "first_order": {"gain": 2.2, "tau": 90},
    "inverse_response_cstr": {"U": 2.85},
    "parallel_reactions_cstr": {"CAi": 10.2},
    "two_cstrs": {"k0": 7.3e10},
    "van_de_vusse": {"CA0": 5.15},
    "van_de_vusse_isothermal": {"k1": 51},
}
LINEAR_WILL_DO = ("cold_feed_cstr", "first_order")


@pytest.fixture
def _without_linear_twin(monkeypatch):
    """Simulating linear control beside the recommended law is a third of the work."""
    monkeypatch.setattr(advice, "linear_twin", lambda _: None)


def summary(cli, *arguments, status=0):
    result = cli("analyze", "summary", *arguments, "--json")
    assert result.status == status, result.out + result.err
    return result.json


def only_loop(report):
    (loop,) = report["loops"].values()
    return loop


def assert_no_offset(recording):
    assert recording.summary["passed"]
    for record in recording.values():
        for name in record.layout.controlled:
            value, setpoint = record[f"{name}.true"], record[f"{name}.setpoint"][-1]
            move = abs(setpoint - value[0])
            assert move > 0
            assert abs(value[-1] - setpoint) < 1e-3 * move


def test_every_continuous_reactor_is_covered():
    assert set(builtin_names()) - set(MISMATCH) == {"mma_semibatch"}


@pytest.mark.parametrize("name", MISMATCH)
def test_the_recommended_file_settles_without_offset(cli, request, name):
    if name not in LINEAR_WILL_DO:
        request.getfixturevalue("_without_linear_twin")
    report = summary(cli, name, "--write", "run.toml")
    assert Path("run.toml").read_text() == report["run_file"]
    run = stirloop.load("run.toml")
    assert run.warnings == []
    assert_no_offset(run.simulate())
    tables = tomllib.loads(report["run_file"]) | {"plant": {"parameters": MISMATCH[name]}}
    assert_no_offset(stirloop.Run(tables).simulate())

    loop = only_loop(report)
    assert loop["stable"] is (name != "bioreactor")
    assert (loop["gramians"] is None) == (name == "bioreactor") == bool(loop["why_no_gramians"])
    if name in LINEAR_WILL_DO:
        assert loop["linear_control_will_do"] is True
    if name == "cold_feed_cstr":
        assert "imc with the same tuning settles" in loop["reasons"][0]
        assert loop["minimum_phase"] is False
        assert loop["recommendation"]["law"] == "model_state_feedback"
    if name == "first_order":
        assert loop["recommendation"]["law"] == "imc"
        assert loop["minimum_phase"] is True


def test_an_unstable_model_of_ones_own_gets_a_file_that_runs_from_another_folder(cli):
    Path("models").mkdir()
    Path("runs").mkdir()
    shutil.copy(HERE / "cubic.toml", "models/<b>.toml")
    result = cli(
        *("analyze", "summary", "models/<b>.toml", "--setpoint", "x=-0.3"),
        *("--write", "runs/run.toml", "--html", "page.html"),
    )
    assert result.status == 0
    assert "It is unstable" in result.out
    assert "Input: u" in result.out
    assert 'model = "../models/<b>.toml"' in Path("runs/run.toml").read_text()
    assert_no_offset(stirloop.load("runs/run.toml").simulate())
    assert "models/<b>" not in Path("page.html").read_text()


@pytest.mark.usefixtures("_without_linear_twin")
def test_an_integrating_model(cli):
    report = summary(cli, HERE / "tank.toml")
    loop = only_loop(report)
    assert (loop["kind"], loop["relative_order"]) == ("integrating", {"level": 2})
    assert "integrates" in loop["why_no_bounds"]
    tables = tomllib.loads(report["run_file"]) | {"plant": {"parameters": {"outflow": 1.05}}}
    assert_no_offset(stirloop.Run(tables).simulate())


def test_a_batch_holds_its_temperature(cli):
    report = summary(cli, "mma_semibatch")
    loop = only_loop(report)
    assert (loop["kind"], loop["outputs"], loop["stable"]) == ("batch", ["T"], None)
    recording = stirloop.Run(tomllib.loads(report["run_file"])).simulate()
    assert abs(recording["T"]["T"] - 340).max() < 0.5


@pytest.mark.usefixtures("_without_linear_twin")
def test_two_inputs(cli):
    pairing = ("--input", "D", "--input", "QK", "--setpoint", "CB=0.9", "--setpoint", "T=110")
    report = summary(cli, "van_de_vusse", *pairing)
    assert "one input" in only_loop(report)["why_no_bounds"]
    assert_no_offset(stirloop.Run(tomllib.loads(report["run_file"])).simulate())


@pytest.mark.usefixtures("_without_linear_twin")
def test_a_run_file_keeps_its_limits_and_deadtime_but_not_its_links_or_wrong_law(cli):
    Path("plant.toml").write_text("""
        model = "cold_feed_cstr"
        plant.deadtime.T = "1000 s"
        [loops.temperature]
        law = "shortest_horizon"
        mode = "advisory"
        sample_time = "10 s"
        time_constant = "1 min"
        setpoint = { T = [["0 h", 332], ["1 h", 322]] }
        manipulate = { F = { max = 0.4, safe = 0.05 } }
        [links.plc]
        url = "opc.tcp://127.0.0.1:1"
        tags = { T = { node = "ns=2;i=1" }, F = { node = "ns=2;i=2" } }
    """)
    tables = tomllib.loads(summary(cli, "plant.toml")["run_file"])
    loop = tables["loops"]["temperature"]
    assert "links" not in tables
    assert loop["law"] == "model_state_feedback"
    assert loop["deadtime"] == {"T": "1000 s"}
    assert loop["manipulate"] == {"F": {"max": 0.4, "safe": 0.05}}
    assert_no_offset(stirloop.Run(tables).simulate())


def test_both_loops_of_a_cascade(cli):
    report = summary(cli, "cascade")
    assert list(report["loops"]) == ["concentration", "temperature"]
    assert_no_offset(stirloop.Run(tomllib.loads(report["run_file"])).simulate())


def test_an_unreachable_setpoint_gets_no_file(cli):
    report = summary(cli, "cold_feed_cstr", "--setpoint", "T=350", "--write", "run.toml", status=1)
    assert report["run_file"] is None
    assert "346.1" in only_loop(report)["reasons"][0]
    assert not Path("run.toml").exists()


def test_says_so_when_every_candidate_fails_in_simulation(cli):
    # From x = 0.2, a rate limit this tight lets the process run away before the input can act.
    Path("run.toml").write_text(f"""
        model = '{HERE / "cubic.toml"}'
        plant.initial.x = 0.3
        [loops.x]
        law = "pid"
        gain = 1
        sample_time = "1 s"
        setpoint = {{ x = 0.2 }}
        manipulate = {{ u = {{ max_rate = 1e-6 }} }}
    """)
    report = summary(cli, "run.toml", status=1)
    loop = only_loop(report)
    assert report["run_file"] is loop["recommendation"] is None
    laws = {item["law"] for item in loop["rejected"]}
    assert laws == {"pid", "shortest_horizon", "nonlinear_dmc"}
    assert "No PI that was tried passes." in loop["reasons"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cold_feed_csrt"], "did you mean 'cold_feed_cstr'"),
        (["startr"], "did you mean 'starter'"),
        (["cold_feed_cstr", "--output", "t"], "did you mean 'T'"),
        (["cold_feed_cstr", "--input", "F=2"], "outside its limits"),
        (["cold_feed_cstr", "--setpoint", "T=hot"], "not a finite number"),
        (["starter", "--output", "T"], "are for a model"),
        (["first_order", "--write", "mine.toml"], "never overwritten"),
        (["first_order", "--write", "a", "--html", "a"], "same file"),
    ],
)
def test_bad_input(cli, arguments, message):
    Path("mine.toml").write_text("mine")
    result = cli("analyze", "summary", *arguments)
    assert result.status == 2
    assert message in result.err
    assert Path("mine.toml").read_text() == "mine"


def test_says_what_a_trial_without_a_move_cannot_show_and_takes_the_files_own_noise(cli):
    report = summary(cli, "first_order", "--setpoint", "y=0", "--write", "run.toml")
    assert "starts at its setpoint" in str(report["notes"])
    assert "The noise that was tried: y = 0.0002" in str(report["notes"])
    with Path("run.toml").open("a") as file:
        file.write("[plant]\nnoise = { y = 0.3 }\n")
    noisy = summary(cli, "run.toml")
    assert "The noise that was tried: y = 0.3" in str(noisy["notes"])
    assert "noise moves u by" in str(only_loop(noisy)["rejected"])
    record = stirloop.Run(tomllib.loads(noisy["run_file"])).simulate()["y"]
    assert np.abs(np.diff(record["u"])).mean() < 0.06


def test_when_time_runs_out_it_says_so(cli):
    report = summary(cli, "first_order", "--time-limit", "1 ms", status=1)
    assert "Time ran out" in str(report["notes"])
