"""A recording while it grows, after a crash, and where SQLite cannot do as it would like."""

import contextlib
import shutil
import sqlite3
import time

import pytest
from structlog.testing import capture_logs

import stirloop
from stirloop.runtime.recording.layout import Column, Layout
from stirloop.runtime.recording.reader import LoopRecord, Store
from stirloop.runtime.recording.writer import Recorder
from tests.runtime.rig import PATIENCE_S

LAYOUT = Layout((Column("time_s"),), "pid", 1.0, "s", (), (), (), {})


def times(store):
    return LoopRecord(store, "main")["time_s"].tolist()


@pytest.fixture
def growing(tmp_path):
    """Adds a row and an event to run.sqlite, and returns once they can be read."""
    recorder = Recorder(tmp_path / "run.sqlite", {}, durable=False)
    recorder.describe(name="run.toml")
    record = recorder.add_loop("main", LAYOUT)

    def add(time_s):
        recorder.event(time_s, "main", "mode", {})
        record([time_s])
        deadline = time.monotonic() + PATIENCE_S
        while True:
            with contextlib.suppress(stirloop.InputError):
                if time_s in times(store := Store(recorder.path)):
                    return store
            assert time.monotonic() < deadline
            time.sleep(0.02)

    yield add
    recorder.close()


def test_columns_read_at_different_moments_of_a_run_still_fit_together(growing):
    early, late = growing(0.0), growing(1.0)
    assert (times(early), len(list(early.events()))) == ([0], 1)
    assert (times(late), len(list(late.events()))) == ([0, 1], 2)


def test_a_copy_without_its_journal_says_so(growing, tmp_path):
    path = growing(0.0).path
    with pytest.raises(stirloop.InputError, match=r"its rows are in early\.sqlite-wal"):
        Store(shutil.copy(path, tmp_path / "early.sqlite"))
    with contextlib.closing(sqlite3.connect(path)) as other:
        other.execute("PRAGMA wal_checkpoint")
    growing(1.0)
    for name, suffixes, rows in (("whole", ("", "-wal"), [0, 1]), ("part", ("",), [0])):
        for suffix in suffixes:
            shutil.copy(f"{path}{suffix}", tmp_path / f"{name}{suffix}")
        for _ in range(2):  # reading leaves an empty journal
            with capture_logs() as logs:
                assert times(Store(tmp_path / name)) == rows
            assert ("rows may be missing" in str(logs)) == (name == "part")


def test_a_journal_left_behind_is_not_destroyed_by_the_next_run(growing, tmp_path):
    left = shutil.copy(f"{growing(0.0).path}-wal", tmp_path / "next.sqlite-wal")
    before = left.read_bytes()
    with pytest.raises(stirloop.InputError, match=r"next\.sqlite-wal: holds an earlier recording"):
        Recorder(tmp_path / "next.sqlite", {})
    assert left.read_bytes() == before
    assert not (tmp_path / "next.sqlite").exists()


def test_a_locked_recording_is_not_called_damaged(tmp_path, monkeypatch):
    path = stirloop.load("valluri_linear").simulate(record=tmp_path / "50% #1?.sqlite").path
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *a, **k: connect(*a, **k, timeout=0))
    with contextlib.closing(connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(stirloop.InputError, match="another program has it open"):
            Store(path)
