"""The operator page in headless Chromium."""

import re

import pytest
from playwright.async_api import expect

import stirloop
from stirloop.runtime.recording.reader import Store
from stirloop.runtime.replay.replay import Replay
from stirloop.web import feed
from stirloop.web.server import operator_page
from tests.web.runs import MARKUP, execution, lag, running, served, until


async def enter(tab, field, text):
    await tab.get_by_label(field, exact=True).fill(text)
    await tab.get_by_label(field, exact=True).press("Enter")


async def press(tab, name):
    await tab.get_by_role("button", name=name, exact=True).click()


async def test_an_operator_steers_the_plant(tmp_path, tab):
    session = execution(lag(), tmp_path)
    output, reply, mode = tab.locator(".value").first, tab.locator(".reply"), tab.locator(".mode")
    async with operator_page(session) as url:
        await tab.goto(url)
        await expect(tab.locator("#banner")).to_have_text("The run is starting.")
        await expect(tab.locator("#plant")).to_have_text("SIMULATED PLANT")
        async with running(session):
            await enter(tab, "setpoint y", "1,5")
            await expect(reply).to_contain_text("use a decimal point")
            await enter(tab, "setpoint y", "1.5")
            await expect(output).to_have_text(re.compile(r"^1\.(49|50|5$)"))
            await expect(tab.get_by_label("manual u")).to_be_disabled()

            await press(tab, "Manual")
            await enter(tab, "manual u", "7")
            await expect(reply).to_contain_text("Refused: manual.u: 7 is outside the limits")
            await enter(tab, "manual u", "-2")
            await expect(output).to_have_text(re.compile(r"^-(3\.99|4$)"))  # the gain is 2

            await press(tab, "Auto")
            await press(tab, "Cancel")
            cancelled = session.time
            await until(lambda: session.time > cancelled + 20)
            assert session.status()["loops"]["level"]["mode"] == "manual"
            await press(tab, "Auto")
            await press(tab, "Switch to auto")
            await expect(mode).to_have_text("auto")
            await expect(output).to_have_text(re.compile(r"^1\.[45]"))
            traces = await tab.evaluate("document.querySelector('.trend').data")
            y, u = (trace["y"] for trace in traces if trace.get("name") == "value")
            assert (min(y), min(u)) == pytest.approx((-4, -2), abs=0.01)
    await expect(tab.locator("#banner")).to_contain_text("The run has ended")
    await expect(tab.get_by_label("setpoint y")).to_be_disabled()
    made = [e.data["change"] for e in Store(tmp_path / "run.sqlite").events() if e.kind == "change"]
    assert made == [
        {"setpoint": {"y": 1.5}},
        {"mode": "manual"},
        {"manual": {"u": -2}},
        {"mode": "auto"},
    ]


async def test_shows_a_fault_and_stale_data_in_a_narrow_window(tmp_path, tab, monkeypatch):
    bad = {"at": "20 s", "fault": {"kind": "bad", "signal": "y"}}
    await tab.set_viewport_size({"width": 340, "height": 900})
    session = execution(lag(MARKUP, [bad], manipulate={"u": {}}), tmp_path)
    link = {"url": "opc.tcp://127.0.0.1:1", "up": True, "trouble": ""}
    status = session.status

    def as_if_live(**options):
        return status(**options) | {"plant": "live", "links": {"plc": link}}

    monkeypatch.setattr(session, "status", as_if_live)
    async with served(session) as url:
        session.loops[MARKUP].orders.refusal = "the loop is in auto"
        await tab.goto(url)
        await expect(tab.locator("#plant")).to_have_text("LIVE PLANT")
        await expect(tab.locator("#links")).to_contain_text("is up")
        link.update(up=False, trouble="no reply")
        await expect(tab.locator("#links .down")).to_contain_text("is down: no reply")
        await expect(tab.locator(".refusal")).to_have_text(re.compile("^Not in force.*in auto$"))
        await expect(tab.locator(".mode")).to_have_text("fault")
        await expect(tab.locator(".value").first).to_have_text("BAD")
        await expect(tab.locator(".loop .alarms")).to_contain_text("y is bad")
        await expect(tab.locator(".detail").last).to_have_text("no limits")
        await press(tab, "Auto")
        await expect(tab.locator("#question")).to_contain_text(f"Resume {MARKUP} from its fault")
        assert not await tab.locator("img").count()
        assert await tab.evaluate("document.documentElement.scrollWidth <= innerWidth")

        async def silent(_):
            pass

        with monkeypatch.context() as patch:
            patch.setattr(feed.Feed, "update", silent)
            await expect(tab.locator("#banner")).to_contain_text("STALE")
            await expect(tab.locator("#confirm")).to_be_hidden()
            await expect(tab.get_by_label("setpoint y")).to_be_disabled()
        await expect(tab.locator("#banner")).to_be_hidden()
    await expect(tab.locator("#links")).to_contain_text("is not connected")


async def test_a_replay_shows_the_prediction_and_no_controls(tmp_path, tab):
    stirloop.load("two_by_two").simulate(record=tmp_path / "old.sqlite")
    async with served(
        Replay(Store(tmp_path / "old.sqlite"), None, tmp_path / "new", speed=36)
    ) as url:
        await tab.goto(url)
        await expect(tab.locator("#plant")).to_have_text("REPLAY OF A RECORDING")
        await expect(tab.locator(".legend")).to_contain_text("predicted")
        await expect(tab.locator(".signal h3")).to_have_text(["CB", "T", "D", "QK"])
        await expect(tab.get_by_role("button")).to_have_count(0)
        kinds = await tab.evaluate("document.querySelector('.trend').data.map(t => t.name)")
        assert kinds.count("predicted") == 4
