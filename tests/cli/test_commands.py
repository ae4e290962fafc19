import contextlib
import csv
import json
import sqlite3
import subprocess
import sys

import jsonschema
import pytest
import typer

import stirloop
from stirloop.base.document import Document
from stirloop.cli.main import build_app
from stirloop.plants.builtin import builtin_names, model_document
from stirloop.runtime.sources import shipped_runs


@pytest.fixture
def recorded(cli, tmp_path):
    assert cli("run", "valluri_linear_limited", "--record", "run.sqlite").status == 0
    return tmp_path / "run.sqlite"


def commands(group=None, path=()):
    group = group or typer.main.get_command(build_app())
    for name, command in getattr(group, "commands", {}).items():
        yield from commands(command, (*path, name))
    if not hasattr(group, "commands"):
        yield path


@pytest.mark.parametrize("command", list(commands()), ids=" ".join)
def test_help_has_an_example(cli, command):
    assert f"  stirloop {' '.join(command)}" in cli(*command, "--help").out


def test_help_imports_no_numerics():
    script = "import sys, stirloop.cli.main as m; m.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "casadi", "pydantic", "asyncua", "pymodbus", "plotly"} & set(loaded)


def test_list_names_what_is_built_in(cli):
    listed = cli("list", "--json").json
    assert (len(listed["models"]), len(listed["laws"])) == (11, 8)
    assert all(text for kind in listed.values() for text in kind.values())


def test_a_run_prints_its_summary_and_always_records(cli, tmp_path):
    result = cli("run", "valluri_linear_limited")
    (recording,) = tmp_path.iterdir()
    for text in ("IAE", "y 32.9", "time at limits", "u 48 s", "lateness", "missed", recording.name):
        assert text in result.out


def test_a_recording_is_never_overwritten(cli, recorded):
    before = recorded.read_bytes()
    result = cli("run", "valluri_linear", "--record", recorded)
    assert (result.status, recorded.read_bytes()) == (2, before)
    assert cli("export", recorded, recorded).status == 2
    assert recorded.read_bytes() == before


def test_export_keeps_every_digit(cli, recorded, tmp_path):
    assert cli("export", recorded, "out.csv").status == 0
    with (tmp_path / "out.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    named = {"time_s", "mode", "lateness_s", "compute_s", "y", "y.quality", "y.setpoint", "u"}
    assert named | {"u.requested", "x.true", "y.true"} <= rows[0].keys()
    assert (rows[0]["time_s"], rows[-1]["time_s"]) == ("0.0", "400.0")
    assert (rows[0]["mode"], rows[0]["y.quality"], rows[0]["u.requested"]) == (
        "auto",
        "good",
        "2.5",
    )
    assert [float(row["y"]) for row in rows] == list(stirloop.Recording(recorded)["output"]["y"])


def test_a_signals_name_cannot_become_a_formula(tmp_path, recorded, cli):
    with contextlib.closing(sqlite3.connect(recorded)) as database, database:
        database.execute("UPDATE loops SET layout = replace(layout, 'y.true', '=1+1')")
    cli("export", recorded, "out.csv")
    assert ",'=1+1," in (tmp_path / "out.csv").read_text()


def truncate(path):
    path.write_bytes(path.read_bytes()[:9000])


def flip_a_value(path):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        (data,) = database.execute("SELECT data FROM blocks").fetchone()
        database.execute("UPDATE blocks SET data = ?", (data[:99] + b"x" + data[100:],))


def run_sql(sql):
    def change(path):
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            database.execute(sql)

    return change


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (truncate, "is damaged"),
        (flip_a_value, "fails its checksum"),
        (run_sql("UPDATE loops SET layout = '{}'"), "is damaged"),
        (run_sql("DROP TABLE blocks"), "is damaged"),
        (run_sql("PRAGMA user_version = 2"), "upgrade stirloop"),
        (run_sql("PRAGMA application_id = 0"), "not a stirloop recording"),
        (lambda path: path.write_bytes(b""), "not a stirloop recording"),
        (lambda path: path.write_text("time,T\n" * 99), "not a stirloop recording"),
        (lambda path: path.unlink(), "cannot be read"),
    ],
)
def test_a_damaged_or_newer_recording_gets_a_clear_message(cli, recorded, tmp_path, harm, message):
    harm(recorded)
    for arguments in (
        ("export", recorded, "out.html"),
        ("report", recorded, "out.html"),
        ("replay", recorded),
    ):
        result = cli(*arguments)
        assert (result.status, message in result.err, "run.sqlite" in result.err) == (2, True, True)
        assert not (tmp_path / "out.html").exists()


def test_new_writes_files_that_run_and_overwrites_none(cli, tmp_path):
    assert cli("new", "my pilot").status == 0
    assert cli("run", "my pilot.toml", "--json").json["passed"]
    (tmp_path / "my pilot.toml").unlink()
    assert cli("new", "my pilot").status == 2
    assert not (tmp_path / "my pilot.toml").exists()


def test_the_schemas_accept_the_shipped_files_and_refuse_mistakes(cli):
    model, run = (
        jsonschema.Draft202012Validator(json.loads(cli("schema", kind).out))
        for kind in ("model", "run")
    )
    for name in builtin_names():
        model.validate(model_document(name).data)
    for path in shipped_runs().values():
        run.validate(Document.read(path).data)
    text = shipped_runs()["demo"].read_text()
    for old, new in (("time_constant", "gain"), ('"60 s"', "60"), ("valid", "address")):
        assert not run.is_valid(Document.parse(text.replace(old, new), "demo").data)
