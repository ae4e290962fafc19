import csv
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import stirloop
from stirloop.analysis.outcome import run_case
from stirloop.analysis.sweep import cluster, local
from stirloop.analysis.sweep.cases import Sweep
from stirloop.runtime.sources import Sources

SAMPLED = """
[sweep]
samples = 4
seed = 7
[sweep.vary]
plant.parameters.gain = { from = 1, to = 4 }
plant.deadtime.x = { from = "0 s", to = "8 s" }
[sweep.variants.inverse]
[sweep.variants.dmc]
loops.x = { law = "nonlinear_dmc", prediction_horizon = 10 }
"""
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="finds workers through /proc")


def rows(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def in_this_process():
    """A worker takes seconds to start."""
    worker = SimpleNamespace(run=run_case, end=lambda: None)
    return mock.patch.object(local, "_Worker", lambda _: worker)


def children(pid):
    files = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for file in files for child in file.read_text().split()]


def test_scores_are_those_of_the_requested_response(cli, run_file):
    file = run_file()
    vary = ("--vary", "loops.x.time_constant=2 s,5 s,25 s", "--vary", "plant.noise.x=0")
    with in_this_process():
        result = cli("sweep", file, *vary, "--jobs", 1, "--out", "out", "--json")
    assert result.status == 1
    table = rows("out/results.csv")
    assert [row["result"] for row in table] == ["passed", "passed", "failed"]
    assert [row["expect.settles"] for row in table] == ["pass", "pass", "fail"]
    # With the input held, the error shrinks by the same factor at each of the 200 samples.
    factors = 1 - 10 / np.array([2, 5, 25]) * (1 - np.exp(-0.5 / 10))
    expected = np.trapezoid(factors[:, None] ** np.arange(201), dx=0.5)
    assert [float(row["iae.x.x"]) for row in table] == pytest.approx(expected, rel=1e-5)
    assert result.json["worst"]["case"] == 3


def test_bad_cases_are_results_and_the_worst_runs_as_written(cli, run_file):
    file = run_file("""
        [sweep.variants."=1+1"]
        [sweep.variants."<b>runaway"]
        plant.parameters.runaway = 5
        [sweep.variants.tripped]
        loops.x.faults.trip = "x > 0.5"
        [sweep.variants.refused]
        loops.x.manipulate.u.min = 6
    """)
    with in_this_process():
        assert cli("sweep", file, "--jobs", 1, "--out", "deep/out").status == 1
    table = rows("deep/out/results.csv")
    assert [row["result"] for row in table] == ["passed", "diverged", "fault", "refused"]
    assert "x > 0.5" in table[2]["reason"]
    assert "lower limit 6 is not below" in table[3]["reason"]
    assert table[0]["variant"] == "'=1+1"
    assert "<b>runaway" not in Path("deep/out/plot.html").read_text(encoding="utf-8")
    again = stirloop.load("deep/out/worst.toml").simulate().summary
    assert again["problems"] == ["the simulated plant diverged"]
    assert again["loops"]["x"]["iae"]["x"] == float(table[1]["iae.x.x"])


def test_the_same_table_on_one_process_on_two_and_on_a_cluster(cli, run_file, tmp_path):
    distributed = pytest.importorskip("distributed")
    file = run_file(SAMPLED)
    (elsewhere := tmp_path / "elsewhere").mkdir()  # where the model's path leads nowhere
    quiet = {"cwd": elsewhere, "stderr": subprocess.DEVNULL}
    private = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        scheduler = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        )
        address = stack.enter_context(scheduler).scheduler_address
        for _ in range(2):
            worker = ("distributed.cli.dask_worker", address, "--host", "127.0.0.1", *private)
            options = ("--no-nanny", "--nthreads", 1, "--local-directory", elsewhere)
            stack.enter_context(started(*worker, *options, **quiet))
        with in_this_process():
            cli("sweep", file, "--jobs", 1, "--out", "one")
        cli("sweep", file, "--jobs", 2, "--out", "two")
        with distributed.Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        result = cli("sweep", file, "--scheduler", address, "--out", "cluster")
    assert "error" not in result.err
    one, two, many = (Path(name, "results.csv").read_text() for name in ("one", "two", "cluster"))
    assert one == two == many
    table = rows("one/results.csv")
    assert len({row["iae.x.x"] for row in table}) == 8
    assert {row["result"] for row in table} == {"passed", "failed"}


@linux_only
@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGINT, 2), (signal.SIGTERM, 1)])
def test_an_interrupted_sweep_keeps_what_it_finished_and_leaves_nothing(
    run_file, number, jobs, tmp_path
):
    (scratch := tmp_path / "scratch").mkdir()
    command = ("sweep", run_file(), "--vary", "duration=100 s,90 s,99 d,98 d", "--out", "out")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    environment = os.environ | {"TMPDIR": str(scratch)}
    with started("stirloop", *command, "--jobs", jobs, env=environment, **pipes) as process:
        while not (Path("out/results.csv").exists() and len(rows("out/results.csv")) == 2):
            assert process.poll() is None
            time.sleep(0.05)
        workers = children(process.pid)
        process.send_signal(number)
        out, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (1, "")
    assert "Interrupted after 2 of 4 cases" in out
    assert [row["duration"] for row in rows("out/results.csv")] == ["100 s", "90 s"]
    assert sorted(path.name for path in Path("out").iterdir()) == [
        "plot.html",
        "results.csv",
        "worst.toml",
    ]
    assert len(workers) == jobs
    assert not any(Path(f"/proc/{pid}").exists() for pid in workers)
    assert not any(scratch.iterdir())


@linux_only
def test_a_worker_that_dies_costs_one_case(run_file):
    sweep = Sweep(Sources.read(run_file()), {"plant.seed": "1,2,3"})
    others, results = set(children(os.getpid())), []
    for case, outcome in local.run_locally(sweep, 1, lambda: False):
        results.append(outcome.result)
        if case.number == 1:
            (worker,) = set(children(os.getpid())) - others
            os.kill(worker, signal.SIGKILL)
    assert results == ["passed", "crashed", "passed"]


def test_earlier_results_are_never_overwritten(cli, run_file):
    Path("out").mkdir()
    Path("out/results.csv").write_text("mine")
    result = cli("sweep", run_file(SAMPLED), "--out", "out")
    assert result.status == 2
    assert "never overwritten" in result.err
    assert Path("out/results.csv").read_text() == "mine"


def test_without_dask_the_message_names_the_extra(cli, run_file, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = cli("sweep", run_file(SAMPLED), "--scheduler", f"127.0.0.1:{free_port()}")
    assert result.status == 2
    assert "stirloop[cluster]" in result.err


def test_a_scheduler_that_does_not_answer(cli, run_file, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    address = f"127.0.0.1:{free_port()}"
    result = cli("sweep", run_file(SAMPLED), "--scheduler", address, "--out", "out")
    assert result.status == 2
    assert "no Dask scheduler answers" in result.err
    assert not Path("out").exists()


def test_the_shipped_example_is_sound():
    assert len(Sweep(Sources.read("robustness")).cases) == 36
