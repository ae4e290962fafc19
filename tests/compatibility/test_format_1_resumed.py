"""State saved by the first release resumes in every later one. Never change these files."""

import contextlib
import shutil
import sqlite3
import time
from pathlib import Path

import pytest

import stirloop
from tests.runtime.rig import assert_replays, execution, running, until

STORED = Path(__file__).with_name("format_1_resumed")


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(STORED, tmp_path / "stored"))


async def test_its_state_resumes(folder):
    with contextlib.closing(sqlite3.connect(folder / "run.sqlite")) as database, database:
        database.execute("UPDATE loops SET state = json_set(state, '$.saved_at', ?)", [time.time()])
    then = stirloop.Recording(folder / "run.sqlite")["heat"]
    session = execution(folder, folder / "run.toml", resume=True, resume_from=folder / "run.sqlite")
    async with running(session) as task:
        await until(lambda: session.time > then["time_s"][-1] + 30)
        status = session.status()["loops"]["heat"]
    assert stirloop.Recording(task.result())["heat"]["time_s"][0] >= then["time_s"][-1] - 60
    assert (status["requested_mode"], status["outputs"]["T"]["setpoint"]) == ("auto", 23)
    assert status["inputs"]["Q"]["max"] == 20
    await assert_replays(task.result())


def test_a_replay_that_a_fix_has_changed_says_where_the_recording_came_from(folder, cli):
    """The first release missed this trip, since Q was bad."""
    result = cli("replay", folder / "run.sqlite", "--tolerance", "1e-6")
    assert (result.status, "came from an earlier release" in result.out) == (1, True)
    mode = cli("replay", folder / "run.sqlite", "--json").json["loops"]["heat"]["signals"]["mode"]
    assert (mode["recorded"], mode["replayed"]) == ("auto", "fault")


def test_its_summary_has_the_later_keys(folder):
    loop = stirloop.Recording(folder / "run.sqlite").summary["loops"]["heat"]
    assert (loop["trips"], loop["faults"], loop["time_out_of_auto_s"]) == ([], [], 0)
    assert sum(loop["statuses"].values()) == loop["ticks"]
