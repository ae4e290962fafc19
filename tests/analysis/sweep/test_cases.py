from pathlib import Path

import pytest

from stirloop.analysis.sweep.cases import Sweep
from stirloop.analysis.sweep.settings import from_command_line
from stirloop.runtime.sources import Sources

GAIN, TAU = "plant.parameters.gain", "plant.parameters.tau"


def values(sweep, key):
    return [case.values.get(key) for case in sweep.cases]


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("1,2.5,.5", [1, 2.5, 0.5]),
        ("1 min, 30s", ["1 min", "30s"]),
        ("../a.toml,../b.toml", ["../a.toml", "../b.toml"]),
        ("-1..2e3", {"from": -1, "to": 2000}),
        ("0 s..1.5 min:4", {"from": "0 s", "to": "1.5 min", "steps": 4}),
        ("[[1], [2]]", [[1], [2]]),
    ],
)
def test_values_on_the_command_line(text, meaning):
    assert from_command_line(text) == meaning


def test_a_grid_has_every_combination(run_file):
    file = run_file(f"""
        [sweep.vary]
        "{GAIN}" = {{ from = 1, to = 100, log = true }}
        plant.deadtime.x = {{ from = "0 s", to = "1 min", steps = 2 }}
    """)
    sweep = Sweep(Sources.read(file))
    assert values(sweep, GAIN) == [1, 1, 10, 10, 100, 100]
    assert values(sweep, "plant.deadtime.x") == ["0 s", "60 s"] * 3


def test_a_sample_depends_on_its_seed_and_not_on_other_keys_or_its_size(run_file):
    sources = Sources.read(run_file())
    first = values(Sweep(sources, {GAIN: "1..3"}, 20, 1), GAIN)
    assert len(set(first)) == 20
    assert 1 <= min(first) < 1.5 < 2.5 < max(first) <= 3
    wider = Sweep(sources, {TAU: "1..3", GAIN: "1..3"}, 30, 1)
    assert values(wider, GAIN)[:20] == first != values(wider, TAU)[:20]
    assert values(Sweep(sources, {GAIN: "1..3"}, 20, 2), GAIN) != first


def test_each_law_gets_its_own_keys(run_file):
    file = run_file("""
        [sweep.vary]
        loops.x.gamma = [[2], [4]]
        [sweep.variants.imc]
        loops.x.law = "imc"
        [sweep.variants.pid]
        loops.x = { law = "pid", gain = 1 }
    """)
    sweep = Sweep(Sources.read(file))
    loops = [sweep.tables(case)["loops"]["x"] for case in sweep.cases]
    assert [(loop["law"], loop.get("gamma")) for loop in loops] == [
        ("imc", [2]),
        ("pid", None),
        ("imc", [4]),
    ]
    assert not any("time_constant" in loop for loop in loops)


def test_a_case_cannot_reach_a_plant(run_file):
    file = run_file("""
        [links.plc]
        url = "opc.tcp://127.0.0.1:1"
        tags = { x = { node = "ns=2;i=1" }, u = { node = "ns=2;i=2" } }
    """)
    sweep = Sweep(Sources.read(file), {GAIN: "1"})
    assert "links" not in sweep.tables(sweep.cases[0])
    assert "links are left out" in sweep.warnings[0]


@pytest.mark.parametrize(
    ("more", "vary", "message"),
    [
        ("", None, "nothing to vary"),
        ("[sweep]\nsample = 3", None, "run.toml:20: sweep.sample: unknown key 'sample'; did you"),
        (
            "[sweep.vary]\nplant.parameters.gian = [1]",
            None,
            "run.toml:20: sweep.vary.plant.parameters.gian: unknown parameter 'gian'; did you",
        ),
        ("[sweep.vary]\nplant.seed = 3", None, "run.toml:20: sweep.vary.plant.seed: should be"),
        ("[sweep.variants.a]\nloops.x.law = 'pdi'", None, "run.toml:20: sweep.variants.a.loops"),
        ("[sweep.variants.a]\nloops.x.law = 'pid'", None, "gain: is required (in variant a)"),
        ("[sweep.variants.a]\nplant.seed = 1", "plant.seed=1,2", "is also varied"),
        ("", "plant.parameter.gain=1", "did you mean 'parameters'"),
        ("", "loops.y.gain=1", "--vary: loops.y.gain: unknown loop 'y'"),
        ("", "loops.x.time_konstant=1 s", "did you mean 'time_constant'"),
        ("", "loops.x.deadtime.z=1 s", "unknown signal"),
        ("", "loops.x.law=imc,pdi", "unknown law 'pdi'"),
        ("", "plant.deadtime.x=1 s,2", "2 has no unit"),
        ("", "expect.2.band=1", "count from 1 to 1"),
        ("", "duration.x=1", "has no keys"),
        ("", "speed=1,2", "has no effect"),
        ("", "model=missing.toml", "no model file"),
        ("", f"{GAIN}=3..1", "must be below"),
        ("[sweep.vary]\nplant.seed = [1, 2]", f"{GAIN}=1..2:99999", "above the limit"),
    ],
)
def test_a_mistake_is_an_error_before_anything_runs(cli, run_file, more, vary, message):
    result = cli("sweep", run_file(more), "--out", "out", *(["--vary", vary] if vary else []))
    assert result.status == 2
    assert message in result.err
    assert not Path("out").exists()
