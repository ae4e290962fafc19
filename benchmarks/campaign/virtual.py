"""Running a schedule on the virtual clock, through the real scheduler, loop and link."""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, cast

from benchmarks.campaign import process
from benchmarks.campaign.oracle import Verdict, judge
from benchmarks.campaign.plant import Cycle, Plant, link_to
from benchmarks.campaign.schedule import DURATION, STALE_AFTER, Schedule, draw
from stirloop.base.document import Document
from stirloop.controllers.law import Law, Sample
from stirloop.controllers.regulator import Regulator
from stirloop.controllers.setpoints import Setpoints
from stirloop.drivers.link import Link
from stirloop.runtime.clock import Clock, VirtualClock
from stirloop.runtime.loop.changes import Prepared, prepare
from stirloop.runtime.loop.loop import Loop, Plugs
from stirloop.runtime.loop.pacing import TIMED_OUT, ClockPacer
from stirloop.runtime.plan import Plan
from stirloop.runtime.recording.writer import Recorder
from stirloop.runtime.scheduler import Scheduler
from stirloop.runtime.settings import FaultPolicy
from stirloop.runtime.sources import Sources

_LINK = {
    "url": "",
    "heartbeat": {},
    "permit": {},
    "plant_heartbeat": {"stale_after": f"{STALE_AFTER} s"},
    "tags": {"T": {"valid": list(process.VALID), "stale_after": f"{STALE_AFTER} s"}, "u": {}},
}


def run_all(seeds: Iterable[int]) -> Iterator[Verdict]:
    with asyncio.Runner() as runner:
        for seed in seeds:
            schedule = draw(seed)
            rig = _rig(schedule.law, schedule.estimator, schedule.fallback)
            yield judge(schedule, *runner.run(rig.run(schedule)))


class _Unrecorded:
    """The oracle reads the plant's notes, so nothing needs the disk."""

    def add_loop(self, *_: object) -> Callable[[list[float]], None]:
        return lambda row: None

    def event(self, *_: object) -> None:
        pass


class _HangingPacer(ClockPacer):
    """A virtual clock waits for any law, so this gives up on a hung one as the wall clock does."""

    def __init__(self, clock: Clock, patience: float, hangs: Callable[[], bool]) -> None:
        super().__init__(clock, 1.0, None, patience)
        self._hangs = hangs

    async def run(self, job: Callable[[], None], sample: Sample) -> None:
        if not self._hangs():
            await super().run(job, sample)
        elif self.cutoff != TIMED_OUT:
            await self._clock.pause(self._patience + 0.25)
            self.cutoff = TIMED_OUT


class _Rig:
    """A designed law, used for many schedules. Each starts it afresh, as a loop does."""

    def __init__(self, law: str, estimator: str, fallback: bool) -> None:
        keys: dict[str, Any] = {"estimator": estimator, "faults": {"trip": f"T > {process.TRIP}"}}
        if fallback:
            keys["fallback"] = process.FALLBACK
        tables = process.tables(law, **keys)
        model = Document.of(tables["model"], "model").text.encode()
        document = Document.of(tables | {"model": "model", "links": {"plc": _LINK}}, "campaign")
        plan = Plan(Sources(document, Path(), {"model:model": model}), offline=True)
        self._blueprint = plan.loops["heat"]
        self._parts = plan.build({"heat": "auto"}, simulated=False)["heat"]
        self._law = self._troubled(self._parts.regulators[0].law)
        self._prepared: dict[str, Prepared] = {}
        for regulator in self._parts.regulators:
            self._watch(regulator)

    async def run(self, schedule: Schedule) -> tuple[list[Cycle], Cycle]:
        """The ticks, and the stop."""
        clock = VirtualClock(lambda _: link.retry_now())
        self._schedule, self._plant = schedule, Plant(schedule, clock)
        plant, cycles = self._plant, []
        link = Link("plc", link_to(plant, _LINK), ["u"], clock.now)
        loop = self._loop(schedule, link, clock)
        tick = loop.tick

        async def watched(time: float, lateness: float, missed: int, closing: bool) -> None:
            plant.cycle = Cycle(time)
            await tick(time, lateness, missed, closing)
            plant.cycle.mode = loop.modes.actual
            cycles.append(plant.cycle)

        loop.tick = watched  # type: ignore[method-assign]
        await link.open()
        await Scheduler([loop], clock, 0.0, DURATION).run()
        plant.cycle = Cycle(clock.now())
        await link.retry_now()
        await loop.stop(clock.now())
        await link.close()
        return cycles, plant.cycle

    def _loop(self, schedule: Schedule, link: Link, clock: Clock) -> Loop:
        parts, settings = self._parts, self._blueprint.settings
        settings = settings.model_copy(update={"faults": FaultPolicy.parse(schedule.policy)})
        parts.limiter.__init__(parts.configuration.limits, settings.transfer_samples)  # type: ignore[misc]
        parts.regulators[0].law = self._law
        for regulator in parts.regulators:
            regulator.started = False
        parts = replace(
            parts,
            setpoints=Setpoints(settings.setpoint),
            configuration=replace(parts.configuration, mode=schedule.mode),
            scheduled=[(time, self._prepare(table)) for time, table in schedule.changes],
        )
        patience = settings.faults.ride_through + 1.0

        def pacer(index: int) -> ClockPacer:
            return _HangingPacer(clock, patience, lambda: not index and "hangs" in self._active())

        blueprint = replace(self._blueprint, settings=settings)
        return Loop(blueprint, parts, Plugs(link, pacer), cast(Recorder, _Unrecorded()))

    def _prepare(self, table: Mapping[str, Any]) -> Prepared:
        if repr(table) not in self._prepared:
            parts = self._parts
            prepared, _ = prepare(table, "event", parts.configuration, parts.regulators[0])
            if prepared.law:
                self._troubled(prepared.law)
            self._prepared[repr(table)] = prepared
        return self._prepared[repr(table)]

    def _active(self) -> Mapping[str, object]:
        return self._schedule.active(self._plant.cycle.time)

    def _troubled(self, law: Law[Any]) -> Law[Any]:
        compute = law.compute

        def troubled() -> list[float]:
            active = self._active()
            if "raises" in active:
                raise RuntimeError("scheduled")
            if "diverges" in active:
                return [(math.nan, math.inf, -math.inf)[int(self._plant.cycle.time) % 3]]
            move = compute()
            return [1e30 * (-1) ** int(self._plant.cycle.time)] if "absurd_move" in active else move

        law.compute = troubled  # type: ignore[method-assign]
        return law

    def _watch(self, regulator: Regulator) -> None:
        observe = regulator.observe

        def watched(time: float, measured: list[float], *rest: Any) -> None:
            self._plant.cycle.fed += measured
            observe(time, measured, *rest)

        regulator.observe = watched  # type: ignore[method-assign, assignment]


_rig = cache(_Rig)
