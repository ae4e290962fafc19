"""Files stored with the first release open whole in every later one. Never change them."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

import stirloop

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def recording(tmp_path):
    return shutil.copy(STORED / "run.sqlite", tmp_path)


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_recording_exports_what_it_did(cli, recording):
    assert cli("export", recording, "out.csv").status == 0
    for now, then in zip(rows("out.csv"), rows(STORED / "run.csv"), strict=True):
        assert then.items() <= now.items()


def test_it_has_its_events_and_summary(recording):
    opened = stirloop.Recording(recording)
    modes = [(event.time_s, event.data["mode"]) for event in opened.events if event.kind == "mode"]
    assert modes == [(0, "auto"), (180, "manual"), (240, "auto")]
    assert opened.summary["passed"]
    assert opened.summary["loops"]["heat"]["ticks"] == 31


def test_it_replays_and_reports(cli, recording):
    assert cli("replay", recording, "--tolerance", "1e-6").status == 0
    assert cli("report", recording, "out.html").status == 0


def test_its_run_file_and_model_still_give_that_run(recording):
    now, then = stirloop.load(STORED / "run.toml").simulate(), stirloop.Recording(recording)
    np.testing.assert_allclose(now["heat"]["Q"], then["heat"]["Q"], atol=1e-5)
