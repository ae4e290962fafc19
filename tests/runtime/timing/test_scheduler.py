import asyncio
import sys
import threading
from time import perf_counter

import pytest

from stirloop.controllers.pid import Pid
from stirloop.runtime.timing.clock import VirtualClock, WallClock
from stirloop.runtime.timing.scheduler import Scheduler
from stirloop.runtime.timing.wakeup import PortableWaker, TimerfdWaker
from tests.runtime.rig import PATIENCE_S, endless, execution, reactor, running, simulate, until


class Probe:
    follows, finished = (), False

    def __init__(self, name, sample_time, log, work=None):
        self.name, self.sample_time, self._log, self._work = name, sample_time, log, work

    async def tick(self, time, lateness, missed, closing):
        self._log.append((time, self.name, missed, closing))
        if self._work:
            await self._work(self, time)


async def test_deadlines_do_not_drift_with_the_work_or_with_rounding():
    clock, log = VirtualClock(), []
    await Scheduler([Probe("a", 0.1, log, lambda *_: clock.pause(0.07))], clock, 0, 1000).run()
    assert log == [(k / 10, "a", 0, False) for k in range(10_001)]


async def test_loops_due_together_run_in_file_order_and_each_has_a_row_at_both_ends():
    log = []
    await Scheduler([Probe("z", 0.3, log), Probe("a", 0.2, log)], VirtualClock(), 0, 0.7).run()
    order = [(0, "z"), (0, "a"), (0.2, "a"), (0.3, "z"), (0.4, "a"), (0.6, "z"), (0.6, "a")]
    assert log == [(*x, 0, False) for x in order] + [(0.7, "z", 0, True), (0.7, "a", 0, True)]


async def test_a_late_loop_counts_its_skipped_slots_and_holds_up_no_other():
    clock, late, other = VirtualClock(), [], []
    slow = Probe("slow", 1, late, lambda _, time: clock.pause(3.5 if time == 2 else 0))
    await Scheduler([slow, Probe("other", 1, other)], clock, 0, 8).run()
    assert [(t, n) for t, _, n, _ in late] == [(0, 0), (1, 0), (2, 0), (6, 3), (7, 0), (8, 0)]
    assert [(t, n) for t, _, n, _ in other] == [(t, 0) for t in range(9)]


async def test_a_finished_loop_ends_the_others_with_a_closing_tick():
    async def finish(probe, time):
        probe.finished = time == 3

    log = []
    loops = [Probe("slow", 10, log), Probe("fast", 1, log, finish)]
    await Scheduler(loops, VirtualClock(), 0, float("inf")).run()
    assert log[-2:] == [(3, "fast", 0, False), (3, "slow", 0, True)]


async def test_stop_when_ends_at_the_first_row_that_meets_it(tmp_path):
    run = reactor(top={"stop_when": "T >= 53"})
    recording = await asyncio.to_thread(simulate, tmp_path, run)
    temperature = recording["heat"]["T"]
    assert temperature[-1] >= 53 > temperature[:-1].max()
    assert recording.summary["ended"] == "stop_when"


@pytest.mark.parametrize("waker", [PortableWaker, TimerfdWaker][: 1 + (sys.platform == "linux")])
async def test_on_the_wall_no_tick_is_early_and_every_slot_is_run_or_counted(waker):
    clock, log, leads = WallClock(2.0, waker), [], []

    async def note(_, time):
        leads.append(time - clock.now())

    began = perf_counter()
    await Scheduler([Probe("a", 0.02, log, note)], clock, 0, 0.6).run()
    assert perf_counter() - began >= 0.3
    assert max(leads) <= 1e-9
    assert len(log) + sum(missed for _, _, missed, _ in log) == 31


async def test_on_the_wall_a_slow_link_holds_up_no_other_loop():
    log, released = [], asyncio.Event()
    loops = [Probe("slow", 0.01, [], lambda *_: released.wait()), Probe("quick", 0.01, log)]
    scheduler = Scheduler(loops, WallClock(), 0, float("inf"))
    task = asyncio.create_task(scheduler.run())
    await until(lambda: len(log) > 10)
    scheduler.stop()
    released.set()
    await task


async def test_a_law_that_was_quick_and_then_hangs_holds_up_no_other_loop(tmp_path, monkeypatch):
    hung, released, compute = threading.Event(), threading.Event(), Pid.compute

    def hanging(law):
        if law.design.manipulated == ("u",) and law.sample.time > 5:
            hung.set()
            assert released.wait(PATIENCE_S)
        return compute(law)

    monkeypatch.setattr(Pid, "compute", hanging)
    run = endless()
    run["model"]["inputs"]["v"] = {"initial": 0.0}
    run["model"]["states"]["y"] = {"initial": 0.0}
    run["model"]["derivatives"]["y"] = "v - y"
    run["loops"]["other"] = run["loops"]["heat"] | {"setpoint": {"y": 1}, "manipulate": {"v": {}}}
    session = execution(tmp_path, run)
    async with running(session):
        heat, other = session.loops.values()
        await until(hung.is_set)
        await until(lambda: heat.mode == "fault" and heat.actuation.in_force == [20])
        since = other.row[0]
        await until(lambda: other.row[0] > since + 3)
    released.set()
    assert "did not answer" in heat.journal.alarms["fault"].text
