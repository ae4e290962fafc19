import asyncio
import csv
import socket
import threading
import time

import pytest

from benchmarks.reactor import FALLBACK, TUNINGS
from stirloop.controllers.analytic.imc import Imc
from stirloop.runtime.recording.reader import Store
from stirloop.runtime.run import Recording
from tests.runtime.rig import (
    LAWS,
    PATIENCE_S,
    alarms,
    assert_replays,
    at,
    endless,
    execution,
    fault,
    limited,
    link,
    reactor,
    running,
    simulate,
    until,
    write,
)

NOISY = {"plant": {"noise": {"T": 0.05, "u": 0.05}, "parameters": {"load": 0.3}}}


@pytest.mark.parametrize("law", LAWS)
def test_every_law_replays_bit_for_bit(tmp_path, law):
    events = [
        fault(2, "drop", 2),
        fault(5, "slow", 1, delay="2.5 s"),
        fault(9, "unacknowledged", 2),
        at(12, mode="manual", manual={"u": 40}),
        at(14, mode="auto", tuning=TUNINGS[law][1]),
        fault(18, "uncertain", 4),
        at(23, mode="auto"),
        fault(25, "slow", 1, delay="4.5 s"),
    ]
    run = reactor(law, *events, top=NOISY | {"duration": "33.5 s"}, manipulate=limited(max_rate=9))
    recording = simulate(tmp_path, run)
    assert set(recording["heat"]["mode"]) == {"auto", "manual", "fault"}
    asyncio.run(assert_replays(Store(recording.path)))


def test_recording_names_its_back_end_and_a_replay_on_another_says_so(tmp_path, cli, monkeypatch):
    recording = simulate(tmp_path, reactor("nonlinear_dmc", top=NOISY))
    assert Store(recording.path).facts["back_ends"] == {"heat": "tcc"}
    assert "recorded with" not in cli("replay", recording.path).err
    monkeypatch.setenv("STIRLOOP_COMPILER", "cc")
    assert "recorded with tcc and replayed with " in cli("replay", recording.path).err


def test_a_law_that_ran_out_of_its_budget_stops_alike_in_the_replay(tmp_path):
    run = reactor("nonlinear_dmc", top=NOISY, time_budget="1 us", tolerance=1e-12)
    recording = simulate(tmp_path, run)
    assert "unconverged" in recording["heat"]["law.status"]
    asyncio.run(assert_replays(Store(recording.path)))


async def test_a_hang_and_the_fallback_replay_without_the_hang(tmp_path, monkeypatch):
    released, compute = threading.Event(), Imc.compute

    def hanging(law):
        assert law.sample.time < 5 or released.wait(PATIENCE_S)
        return compute(law)

    monkeypatch.setattr(Imc, "compute", hanging)
    run = endless("imc", top=NOISY, fallback=FALLBACK, faults={"overruns": 10_000})
    session = execution(tmp_path, run)
    async with running(session) as task:
        loop = session.loops["heat"]
        await until(lambda: "fallback" in loop.journal.alarms and session.time > 25)
        released.set()
        await until(lambda: not loop.laws[0].timed_out)
        await session.change(None, {"mode": "auto"}, "operator")
        since = session.time
        await until(lambda: session.time > since + 8)
    assert [active for _, active in alarms(Recording(task.result()), "fallback")][:2] == [
        True,
        False,
    ]
    await assert_replays(task.result())


def test_replay_needs_no_other_file_and_opens_no_link(tmp_path, cli, monkeypatch):
    plc = link("opc.tcp", specials=("heartbeat", "permit"))
    recording = simulate(tmp_path, reactor("imc", top={"links": {"plc": plc}}))
    for file in tmp_path.glob("*.toml"):
        file.unlink()
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it connected"))
    result = cli("replay", recording.path, "--json")
    assert (result.status, result.json["loops"]["heat"]["ticks"]) == (0, 31)


def test_replay_at_a_speed_takes_its_time(tmp_path, cli):
    recording = simulate(tmp_path, reactor())
    began = time.monotonic()
    assert cli("replay", recording.path, "--speed", 30).status == 0
    assert time.monotonic() - began >= 1


def test_another_tuning_gives_status_1_and_the_first_tick_that_differs(tmp_path, cli):
    keys = {"setpoint": {"T": [["5 s", 50], ["5 s", 55]]}, "integral_time": "10 s"}
    recording = simulate(tmp_path, reactor(**keys))
    assert cli("replay", recording.path, "--config", "run.toml").status == 0
    other = write(tmp_path, reactor(**keys, gain=2), "other.toml")
    result = cli("replay", recording.path, "--config", other, "--json")
    difference = result.json["loops"]["heat"]["signals"]["u.command"]
    assert (result.status, difference["first_tick"]) == (1, 5)
    assert (difference["recorded"], difference["replayed"]) == pytest.approx((55.5, 61))
    assert "recorded one" in cli("replay", recording.path, "--config", other).out


def test_a_historians_table_replays_with_a_run_file(tmp_path, cli):
    record = simulate(tmp_path, reactor("imc", setpoint={"T": [["2 s", 50], ["2 s", 55]]}))["heat"]
    with (tmp_path / "historian.csv").open("w", newline="") as file:
        table = csv.writer(file, delimiter=";")
        table.writerow(["Timestamp", "TI-101 PV", "u"])
        for second, values in enumerate(zip(record["T"], record["u"], strict=True)):
            cells = [f"{value:.6f}".replace(".", ",") for value in values]
            table.writerow([f"2024-03-01 08:00:{second:02}", *cells])
    line = "replay", "historian.csv", "--column", "T=TI-101 PV", "--config"
    assert cli(*line, "run.toml").status == 0
    assert cli(*line, write(tmp_path, reactor("imc"), "other.toml")).status == 1
    assert cli(*line[:-1]).status == 2
