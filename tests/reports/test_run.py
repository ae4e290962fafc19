import json
import math
import sqlite3
import zlib
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from playwright.async_api import expect

import stirloop
from stirloop.base.decimation import decimate
from stirloop.reports.html import write_page
from stirloop.reports.run import signal_plots
from stirloop.reports.sections import Report
from stirloop.runtime.recording.history import STRETCHES, read_history
from stirloop.runtime.recording.reader import Store
from tests.web.runs import MARKUP, lag

EVENTS = [
    {"at": "20 s", "fault": {"kind": "bad", "signal": "y", "duration": "20 s"}},
    {"at": "50 s", "mode": "advisory"},
    {"at": "70 s", "mode": "auto", "limits": {"u": {"max": 0.75}}},
]


def record(path, tables):
    stirloop.Run({**tables, "duration": "100 s"}).simulate(record=path)
    return Store(path)


@pytest.fixture
def rough(tmp_path):
    expectation = {"name": MARKUP, "signal": "y", "band": 0.01}
    tables = {**lag(MARKUP, EVENTS, setpoint={"y": 1}), "expect": [expectation]}
    return record(tmp_path / "rough.sqlite", tables)


def rewrite(store, *statements):
    with closing(sqlite3.connect(store.path)) as connection, connection:
        for sql, *rows in statements:
            connection.executemany(sql, rows or [()])
    return Store(store.path)


@given(st.lists(st.floats(-9, 9) | st.just(math.nan), max_size=80), st.integers(1, 30))
def test_thinning_keeps_the_ends_extremes_and_gaps_of_each_stretch(values, stretch):
    kept = decimate(np.array(values), stretch).tolist()
    assert kept == sorted(set(kept))
    for start in range(0, len(values), stretch):
        rows = range(len(values))[start : start + stretch]
        shown = [row for row in kept if row in rows]
        assert (shown[0], shown[-1]) == (rows[0], rows[-1])
        assert len(shown) <= 5
        good, good_shown = (
            [values[r] for r in c if not math.isnan(values[r])] for c in (rows, shown)
        )
        assert (len(good) < len(rows)) == (len(good_shown) < len(shown))
        assert all(pick(good, default=0) == pick(good_shown, default=0) for pick in (min, max))


def test_history_has_the_limits_alarms_and_advice_of_the_run_file(rough):
    history = read_history(rough, MARKUP)
    high = history.limits["u"][1]
    assert (high.time_s.tolist(), high.values.tolist()) == ([0, 70, 100], [5, 0.75, 0.75])
    assert history.alarms["reading.y"] == [[20, 40]]
    assert history.alarms["fault"] == [[26, 50]]  # after riding through three samples
    time, advice = history.curves["u.requested"]
    assert time[np.isfinite(advice)].tolist() == list(range(50, 70, 2))


def test_a_long_recording_keeps_one_spike_and_one_gap_in_a_small_page(tmp_path, cli):
    store = record(tmp_path / "long.sqlite", lag())
    places, count = store.layouts["level"].places, 200_003
    rows = np.tile(next(store.blocks("level"))[0], (count, 1))
    rows[:, 0], rows[:, places["y"]] = np.arange(count), np.random.default_rng(0).random(count)
    rows[[77_777, 123_456], places["y"]] = 50, math.nan
    blocks = [block.tobytes() for block in np.array_split(rows, 997)]
    chatter = [
        (time, json.dumps({"name": "write", "text": "chatter", "active": time % 4 == 0}))
        for time in range(0, 40_000, 2)
    ]
    store = rewrite(
        store,
        ("DELETE FROM blocks",),
        ("INSERT INTO blocks VALUES ('level', ?, ?)", *((zlib.crc32(b), b) for b in blocks)),
        ("INSERT INTO events VALUES (?, 'level', 'alarm', ?)", *chatter),
    )
    history = read_history(store, "level")
    time, values = history.curves["y"]
    assert len(time) <= 5 * STRETCHES
    assert (time[values == 50].tolist(), time[np.isnan(values)].tolist()) == ([77_777], [123_456])
    assert time[-1] == count - 1
    assert history.alarms == {"write": [[0, 39_998]]}

    write_page(Report("empty", [], {}), tmp_path / "empty.html")
    assert cli("report", "long.sqlite", "long.html").status == 0
    assert (tmp_path / "long.html").stat().st_size < (tmp_path / "empty.html").stat().st_size + 1e6
    assert "more are in the recording" in (tmp_path / "long.html").read_text()


async def test_overlaid_runs_are_drawn_offline_with_names_as_text(tmp_path, cli, rough, tab):
    record(tmp_path / "calm.sqlite", lag())
    result = cli("report", "rough.sqlite", "calm.sqlite", "both.html", "--json")
    assert result.json == {"file": "both.html", "runs": ["rough", "calm"]}
    await tab.goto((tmp_path / "both.html").as_uri())
    signals, health = (tab.locator(".js-plotly-plot").nth(place) for place in range(2))
    legend = ["rough", "setpoint", "rough, advice", "limit", "calm"]
    await expect(signals.locator(".legendtext")).to_have_text(legend)
    await expect(health).to_contain_text("rough: reading.y")
    await expect(tab.locator(".warning")).to_contain_text(f"rough: {MARKUP} failed")
    assert not await tab.locator("img").count()
    drawn = await signals.evaluate("e => Array.from(e._fullData[0].y)")
    np.testing.assert_array_equal(drawn, stirloop.Recording(rough.path)[MARKUP]["y"])


def test_the_papers_page_gets_one_plot_for_each_loop_and_no_tables(tmp_path, rough):
    cascade = stirloop.load("cascade").simulate(record=tmp_path / "cascade.sqlite")
    plots = [*signal_plots("cascade", Store(cascade.path)), *signal_plots("rough", rough)]
    write_page(Report("brief", plots, {}), tmp_path / "brief.html")
    body = (tmp_path / "brief.html").read_text().rpartition("<body>")[2]
    assert (body.count("Plotly.newPlot"), body.count("<table>")) == (3, 0)


def test_reports_a_run_that_crashed_before_its_first_row(tmp_path, cli, rough):
    rewrite(rough, ("DELETE FROM blocks",), ("DELETE FROM run WHERE key = 'ended'",))
    assert cli("report", "rough.sqlite", "out.html").status == 0
    assert "did not end cleanly" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rough.sqlite", "old.html"), "never overwritten"),
        (("rough.sqlite",), "and then the page"),
        (("rough.sqlite", "other.sqlite"), "and then the page"),
        (("old.html", "new.html"), "not a stirloop recording"),
        (("missing.sqlite", "new.html"), "cannot be read"),
    ],
)
def test_refuses_bad_arguments_and_leaves_files_alone(tmp_path, cli, rough, arguments, message):
    (tmp_path / "old.html").write_text("kept")
    result = cli("report", *arguments)
    assert (result.status, message in " ".join(result.err.split())) == (2, True)
    assert (tmp_path / "old.html").read_text() == "kept"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["old.html", "rough.sqlite"]


@pytest.mark.parametrize(
    "damage", ["UPDATE blocks SET crc32 = 1", "UPDATE events SET data = '{}' WHERE kind = 'alarm'"]
)
def test_a_damaged_recording_leaves_no_page(tmp_path, cli, rough, damage):
    rewrite(rough, (damage,))
    result = cli("report", "rough.sqlite", "out.html")
    assert (result.status, "damaged" in result.err) == (2, True)
    assert not (tmp_path / "out.html").exists()
