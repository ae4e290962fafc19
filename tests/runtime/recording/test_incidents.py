"""Nothing abnormal is silent, even in a run that ends well."""

import shutil

import numpy as np
import pytest

import stirloop
from tests.runtime.operation.test_live_changes import STEADY
from tests.runtime.rig import (
    alarms,
    assert_replays,
    at,
    endless,
    execution,
    fault,
    reactor,
    running,
    simulate,
    until,
    write,
)

EVENTFUL = [
    fault(2, "bad", 4, signal="T"),
    at(8, mode="auto"),
    at(15, plant={"load": 30}),
    at(17, plant={"load": 0}),
    at(24, mode="auto"),
]


def test_the_summary_the_terminal_and_the_report_list_what_happened(tmp_path, cli):
    keys = {"faults": {"trip": "T > 70"}, "output_limits": {"T": {"max": 60}}}
    file = write(tmp_path, reactor("nonlinear_dmc", *EVENTFUL, **keys))
    shown = cli("run", file, "--record", "out.sqlite")
    recording = stirloop.Recording("out.sqlite")
    record, loop = recording["heat"], recording.summary["loops"]["heat"]
    tripped = int(np.argmax(record["T"] > 70))
    assert (shown.status, loop["mode"]) == (0, "auto")
    assert loop["trips"] == [{"time_s": tripped, "kind": "trip", "signal": "T", "text": "T > 70"}]
    assert [(x["time_s"], x["kind"], x["signal"]) for x in loop["faults"]] == [(5, "reading", "T")]
    assert loop["time_out_of_auto_s"] == (8 - 5) + (24 - tripped)
    assert loop["limit_excess"] == {"T": np.nanmax(record["T"]) - 60}
    assert loop["statuses"] == {"ok": 30, "infeasible": 1}
    assert [active for _, active in alarms(recording, "limit.T")] == [True, False]
    assert cli("report", "out.sqlite", "out.html").status == 0
    for text in (shown.out, (tmp_path / "out.html").read_text()):
        for words in (f"trip at {tripped} s", "fault at 5 s", "T beyond its limit", "out of auto"):
            assert words in text


def test_a_quiet_run_has_the_keys_and_nothing_in_them(tmp_path):
    loop = simulate(tmp_path, reactor()).summary["loops"]["heat"]
    keys = "trips", "faults", "time_out_of_auto_s", "limit_excess", "statuses"
    assert [loop[key] for key in keys] == [[], [], 0, {}, {"ok": 31}]


def test_a_limited_output_that_is_not_read_is_judged_by_the_model(tmp_path):
    keys = {"mode": "manual", "manual": {"u": 70}, "output_limits": {"hot": {"max": 120}}}
    run = reactor("nonlinear_dmc", infer=["hot"], **keys)
    run["model"]["outputs"] = {"hot": "2 * T"}
    recording = simulate(tmp_path, run)
    record = recording["heat"]
    assert record["hot.modelled"] == pytest.approx(record["hot.true"], abs=1e-3)
    assert alarms(recording, "limit.hot") == [(np.argmax(record["hot.true"] > 120.12), True)]


def test_a_run_of_unconverged_moves_is_an_alarm(tmp_path):
    run = reactor("nonlinear_dmc", max_iterations=1, tolerance=1e-14)
    recording = simulate(tmp_path, run | {"duration": "5 s"})
    assert recording.summary["loops"]["heat"]["statuses"] == {"unconverged": 6}
    assert alarms(recording, "unconverged") == [(2, True)]


def test_a_loop_that_never_had_its_readings_fails_the_run(tmp_path):
    summary = simulate(tmp_path, reactor("pid", fault(0, "bad", 99, signal="T"))).summary
    assert summary["problems"] == ["loop heat never had its readings: T is bad: injected fault"]


async def test_status_names_the_readings_that_a_loop_waits_for(tmp_path):
    session = execution(tmp_path, endless("pid", fault(0, "bad", 10**6, signal="T")))
    async with running(session):
        await until(lambda: session.time > 9)
        loop = session.status()["loops"]["heat"]
    assert (loop["mode"], loop["latched"], loop["waiting_for"]) == ("advisory", False, ["T"])
    details = {"kind": "reading", "signal": "T", "time_s": 0, "consequence": "fault"}
    assert loop["alarm_details"] == {"reading.T": details}


@pytest.mark.parametrize("mishap", ["removed", "moved", "journal removed", "folder removed"])
async def test_a_recording_that_vanishes_is_an_alarm_and_is_written_again(tmp_path, mishap):
    (folder := tmp_path / "night").mkdir()
    session = execution(folder, write(tmp_path, endless(**STEADY)))
    async with running(session) as task:
        await until(lambda: session.time > 9)
        path = session.recorder.path
        if mishap == "moved":
            path.rename(tmp_path / "elsewhere.sqlite")
        elif mishap == "folder removed":
            shutil.rmtree(folder.rename(tmp_path / "bin"))
        else:
            for file in list(folder.glob("0.sqlite" + ("*" if mishap == "removed" else "-wal"))):
                file.unlink()
        await until(lambda: "removed or moved" in str(session.status()["alarms"]))
    recording = stirloop.Recording(task.result().path)
    assert recording.path == folder / "0-rescued.sqlite"
    assert "removed or moved" in recording.summary["problems"][0]
    assert recording["heat"]["time_s"][0] == 0
    await assert_replays(task.result())  # so no row is missing
