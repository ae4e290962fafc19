"""Mistakes that every key's own check lets through."""

import asyncio

import pytest

import stirloop
from stirloop import InputError
from tests.runtime.operation.test_live_changes import STEADY, changes
from tests.runtime.operation.test_start_and_stop import serving
from tests.runtime.rig import (
    alarms,
    at,
    endless,
    execution,
    fault,
    free_port,
    link,
    reactor,
    running,
    until,
    write,
)


def warnings(*events, **keys):
    return stirloop.Run(reactor("pid", *events, **keys)).warnings


def test_a_file_is_warned_of_a_setpoint_that_would_end_in_fault():
    assert warnings(at(5, setpoint={"T": 59}), faults={"trip": "T > 60"}) == []
    assert warnings(at(5, setpoint={"T": 61}), faults={"trip": "T > 60"}) == [
        "loops.heat.setpoint: T = 61 is beyond the trip T > 60"
    ]


def test_a_file_is_warned_of_times_after_its_end():
    expect = [{"signal": "T", "band": 1, "start": "20 s", "settling_time": "11 s"}]
    found = warnings(at(30, mode="auto"), at(31, mode="auto"), top={"expect": expect})
    assert [text.partition(":")[0] for text in found] == ["events.2.at", "expect.1.settling_time"]


def test_an_input_without_a_way_to_write_it_is_refused_before_connecting():
    bath = link("serial")
    del bath["tags"]["u"]["command"]
    with pytest.raises(InputError, match=r"links\.bath\.tags\.u: has to be written"):
        warnings(top={"links": {"bath": bath}})


async def test_a_live_setpoint_that_would_end_in_fault_is_refused(tmp_path):
    plc = link("modbus+tcp")
    plc["tags"]["T"]["valid"] = [0, 150]
    run = endless(faults=STEADY["faults"] | {"trip": "T > 60"}, top={"links": {"plc": plc}})
    session = execution(tmp_path, run, speed=20)
    async with running(session):
        for setpoint, why in (
            (550, "beyond the trip"),
            ([["1 s", 61], ["2 s", 55]], "beyond the trip"),
            (-5, "outside its tag's valid range"),
        ):
            with pytest.raises(InputError, match=why):
                await session.change(None, {"setpoint": {"T": setpoint}}, "operator")
        await session.change(None, {"setpoint": {"T": 59}}, "operator")


@pytest.mark.parametrize(
    ("trip", "change", "why"),
    [
        ("T > 70 or u > 80", {"setpoint": {"T": 550}}, "beyond the trip"),
        ("T > 70 and u > 80", {"setpoint": {"T": 550}}, "beyond a part of the trip"),
        ("not (T < 70 or u < 80)", {"setpoint": {"T": 550}}, "beyond a part of the trip"),
        ("T > 70 or u > 80", {"mode": "manual", "manual": {"u": 85}}, "beyond the trip"),
        ("T > 900", {"tuning": {"gain": -1}}, "wrong sign"),
        ("T > 900", {"tuning": {"gain": 100}}, "unstable"),
    ],
)
async def test_a_slip_is_refused_unless_it_is_forced(trip, change, why):
    run = stirloop.Run(endless(faults=STEADY["faults"] | {"trip": trip}))
    task = asyncio.create_task(run.execute())
    await asyncio.sleep(0)
    with pytest.raises(InputError, match=f"{why}.*--force"):
        await run.set(**change)
    await run.set(force=True, **change)
    since = run.status()["time_s"]
    await until(lambda: run.status()["time_s"] > since + 1)
    run.stop()
    assert [made for _, made in changes(await task)] == [change]


async def test_what_only_looks_like_a_slip_is_accepted(tmp_path, cli):
    trips = ["T > 40 and u < 11", "60 < T < 62"]
    session = execution(tmp_path, endless(faults=STEADY["faults"] | {"trip": trips}, mode="manual"))
    async with running(session):
        for change in ({"setpoint": {"T": 65}}, {"tuning": {"gain": 2}}):
            assert (await session.change(None, change, "operator"))["warnings"] == []
        line = "set", "--setpoint", "T=61"
        assert (await asyncio.to_thread(cli, *line)).status == 2
        assert (await asyncio.to_thread(cli, *line, "--force")).status == 0


async def test_without_a_model_a_gain_that_changes_its_sign_is_a_slip(tmp_path):
    run = endless(top={"links": {"plc": link("modbus+tcp", port=free_port())}})
    async with serving(file := write(tmp_path, run)):
        file.write_text(file.read_text().replace('model = "model.toml"', ""))
        async with running(session := execution(tmp_path, file, "live")):
            with pytest.raises(InputError, match="changes its sign"):
                await session.change(None, {"tuning": {"gain": -1}}, "operator")


async def test_a_limit_beyond_the_models_or_a_safe_value_removed_draws_a_warning(tmp_path):
    run = endless("pid", at(10**6, limits={"u": {"min": -5}}), **STEADY)
    run["model"]["inputs"]["u"] |= {"min": 0, "max": 100}
    assert stirloop.Run(run).warnings == ["events.1.limits.u: min = -5 is below the model's 0"]
    async with running(session := execution(tmp_path, run)):
        for limits, warning in (
            ({"max": 99}, []),
            ({"max": 900}, ["u: max = 900 is above the model's 100"]),
            (
                {"safe": None},
                ["u: has no safe value any more, so a fault or a stop leaves it as it is"],
            ),
        ):
            reply = await session.change(None, {"limits": {"u": limits}}, "operator")
            assert reply["warnings"] == warning
    async with running(resumed := execution(tmp_path, run, resume=True)):
        assert resumed.loops["heat"].limiter.limits[0][1::2] == (900, None)


async def test_a_forgotten_offset_is_pointed_out_and_blocks_the_transfer(tmp_path, cli):
    """The plant has u in degrees Celsius, and the loop takes it for kelvin."""
    plc = link("modbus+tcp", port=free_port())
    run = endless(top={"links": {"plc": plc}}, **STEADY)
    async with serving(write(tmp_path, run)) as plant:
        run["model"]["inputs"]["u"] = {"initial": 323.0, "unit": "K"}
        run["loops"]["heat"]["manipulate"] = {"u": {"min": 283, "max": 363}}
        file = write(tmp_path, run)
        report = (await asyncio.to_thread(cli, "check", file, "--connect", "--json")).json
        assert "tags.u: reads 50, outside the limits 283 to 363" in report["warnings"][-1]
        assert (report["tags"][1]["unit"], report["tags"][1]["model"]) == ("K", 323)
        session = execution(tmp_path, file, "live")
        async with running(session) as task:
            for mode in ("manual", "auto"):
                with pytest.raises(InputError, match="u reads 50, far outside its limits"):
                    await session.change(None, {"mode": mode}, "operator")
            assert plant.commands["u"] == 50
            await session.change(None, {"mode": "manual", "manual": {"u": 300}}, "operator")
            await until(lambda: not session.loops["heat"].actuation.out_of_range)
    recording = stirloop.Recording(task.result())
    assert [active for _, active in alarms(recording, "range.u")] == [True, False]


async def test_asking_for_a_mode_says_if_the_fault_will_stay(tmp_path):
    session = execution(tmp_path, endless("pid", fault(1, "bad", 9999, signal="T")))
    async with running(session):
        await until(lambda: session.status()["loops"]["heat"]["latched"])
        reply = await session.change(None, {"mode": "auto"}, "operator")
    assert "will stay in fault (T is bad" in reply["warnings"][0]


def test_the_summary_tells_an_oscillation_from_an_offset():
    ringing, settled = (
        stirloop.Run(reactor(gain=gain)).simulate().summary["loops"]["heat"]["last_tenth"]["u"]
        for gain in (50, 3)
    )
    assert ringing == {"min": 10, "max": 90}
    assert settled["max"] - settled["min"] < 0.1


def test_a_failed_band_says_how_far_off_the_signal_ends():
    expect = [{"signal": "T", "band": 1}]
    run = stirloop.Run(reactor(mode="advisory", top={"expect": expect}))
    (verdict,) = run.simulate().summary["expectations"]
    assert verdict["detail"] == "T ends 5 from its setpoint, outside the band of 1"
