"""A schedule in virtual time, through a whole run: plan, links, scheduler, loops and recording.

Only time, threads and sockets are stood in for, and each law is designed once for its plant.
"""

import asyncio
import contextlib
import importlib
import math
import sqlite3
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast
from unittest.mock import patch

from benchmarks.campaign import plants
from benchmarks.campaign.devices import BELIEVABLE, Devices
from benchmarks.campaign.evidence import Evidence, Life, Reply, Verdict
from benchmarks.campaign.oracle import judge
from benchmarks.campaign.schedule import SCHEDULES_PER_PLANT, Order, Restart, Schedule
from benchmarks.campaign.virtual_time import LoopClock, VirtualLoop
from stirloop import InputError, PlantUnreachableError
from stirloop.base.document import Document
from stirloop.drivers.modbus.tag import ModbusTag
from stirloop.drivers.registry import PROTOCOLS
from stirloop.plugins import LinkError, LinkSettings, Outcome, Quality, Reading, Transport, Written
from stirloop.runtime.loop import loop as control_loop
from stirloop.runtime.operation import execution, plant_execution
from stirloop.runtime.operation.plant_execution import PlantExecution
from stirloop.runtime.plan import building
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.recording import reader, writer
from stirloop.runtime.recording.summary import summarise
from stirloop.runtime.sources import Sources
from stirloop.runtime.timing import executor, scheduler

_DESIGN_S, _RETRY_S = 6.0, 1.0
_OUTCOMES = {"applied": Outcome.APPLIED, "refused": Outcome.REFUSED, "": Outcome.UNKNOWN}
_QUALITIES = {quality.name.lower(): quality for quality in Quality}
_FAST_DISK = "/dev/shm" if Path("/dev/shm").is_dir() else None


def plant_of(seed: int) -> plants.Plant:
    return _drawn(seed // SCHEDULES_PER_PLANT)


def run(schedule: Schedule) -> Verdict:
    plant = plant_of(schedule.seed)
    return judge(plant, schedule, observe(plant, schedule))


def observe(plant: plants.Plant, schedule: Schedule) -> Evidence:
    """Call it inside `virtual_world()`."""
    with tempfile.TemporaryDirectory(prefix="stirloop-", dir=_FAST_DISK) as folder:
        _Trial.current = trial = _Trial(plant, _plan(plant)[0], schedule, Path(folder))
        trial.run()
    return trial.evidence


@contextlib.contextmanager
def virtual_world() -> Iterator[None]:
    def now(*_: object) -> float:
        return _Trial.current.loop.time() + 1e6

    clocks = SimpleNamespace(
        **vars(time) | dict.fromkeys(("time", "monotonic", "clock_gettime"), now)
    )
    replacements: list[tuple[Any, str, Any]] = [
        (plant_execution, "WallClock", LoopClock),
        (plant_execution, "Recorder", _Recorder),
        (plant_execution, "ClockExecutor", _Executor),
        (plant_execution, "real_time", lambda _: contextlib.nullcontext()),
        (plant_execution, "_HOUSEKEEPING_S", 5.0),
        (control_loop, "perf_counter", now),
        (scheduler, "collect_garbage", lambda idle: None),
        (execution, "version", cache(execution.version)),
        (building, "Condition", _condition),
        (writer, "_json", _json),
        (reader.Store, "query", _query),
        (building, "build_compensator", _compensator),
        (writer, "threading", SimpleNamespace(**vars(threading) | {"Thread": _NoThread})),
    ]
    with contextlib.ExitStack() as stack:
        for owner, name, replacement in replacements:
            stack.enter_context(patch.object(owner, name, replacement))
        for module in _modules_that_tell_time():
            stack.enter_context(patch.object(module, "time", clocks))
        stack.enter_context(patch.dict(PROTOCOLS._built_in, direct=f"{__name__}:_DirectLink"))
        stack.callback(_plan.cache_clear)
        yield


def _modules_that_tell_time() -> list[Any]:
    importlib.import_module("stirloop.drivers.modbus.client")
    ours = [module for name, module in sys.modules.items() if name.startswith("stirloop.")]
    return [module for module in ours if getattr(module, "time", None) is time]


_drawn = lru_cache(1)(plants.draw_plant)


@lru_cache(1)
def _plan(plant: plants.Plant) -> tuple[Plan, dict[Any, Any]]:
    scheme = "modbus+tcp" if plant.modbus else "direct"
    tables, models = plants.run_file(plant, {name: f"{scheme}://{name}" for name in plant.links})
    files = {f"model:{name}": Document.of(x, name).text.encode() for name, x in models.items()}
    return Plan(Sources(Document.of(tables, "campaign"), Path(), files)), {}


class _Trial:
    current: "_Trial"

    def __init__(self, plant: plants.Plant, plan: Plan, schedule: Schedule, folder: Path) -> None:
        self.plant, self._plan, self._schedule, self._folder = plant, plan, schedule, folder
        self.evidence, self.loop = Evidence(), VirtualLoop(0.0)
        self.devices = Devices(plant, schedule, self.evidence, lambda: self.loop.time())
        self._earlier: Path | None = None
        self.connections: dict[Path, sqlite3.Connection] = {}

    def run(self) -> None:
        start = 0.0
        for restart in (*self._schedule.restarts, Restart(self._schedule.end, "stop", 0.0)):
            while start < restart.start:
                with contextlib.closing(self.loop):
                    self.loop = VirtualLoop(start)
                if life := self.loop.run_until_complete(self._live(restart)):
                    start = life.end + restart.outage
                    break
                start = self.loop.time() + _RETRY_S
        self.loop.close()
        for connection in self.connections.values():
            connection.close()

    async def _live(self, restart: Restart) -> Life | None:
        """None if the plant could not be reached, which a service would try again."""
        loop, life = self.loop, Life(self.loop.time())
        loop.devices = self.devices
        record = self._folder / f"{len(self.evidence.lives)}.sqlite"
        run = PlantExecution(
            self._plan, record, "live", 1.0, resume=self._earlier or False, durable=False
        )
        running = asyncio.create_task(run.run())
        orders = [x for x in self._schedule.orders if life.start < x.start < restart.start]
        giving = [asyncio.create_task(self._give(run, order)) for order in orders]
        await asyncio.wait([running], timeout=restart.start - loop.time())
        life.ending, life.killed = loop.time(), restart.how == "kill"
        for task in giving:
            task.cancel()
        if life.killed:
            loop.devices = None
            run.recorder.die() if hasattr(run, "recorder") else running.cancel()  # type: ignore[attr-defined]
        run.stop()
        await asyncio.gather(*giving, return_exceptions=True)
        await asyncio.wait([running])
        life.end = life.ending if life.killed else loop.time()
        if not hasattr(run, "recorder"):
            with contextlib.suppress(PlantUnreachableError, asyncio.CancelledError):
                running.result()
            return None
        recorder = cast(_Recorder, run.recorder)
        if life.killed:
            running.exception()  # whatever a dead process would have done is of no account
        else:
            life.summary = summarise(running.result())
        clock = cast(LoopClock, run._clock)
        life.origin, life.resumed = clock.origin, bool(run._resumption)
        life.rows = recorder.columns(clock.began)
        life.alarms = [(life.origin + time, *rest) for time, *rest in recorder.alarms]  # type: ignore[misc]
        self.evidence.lives.append(life)
        self._earlier = record
        return life

    async def _give(self, run: PlantExecution, order: Order) -> None:
        loop = self.loop
        await asyncio.sleep(order.start - loop.time())
        if not run.running:
            return
        accepted, warnings = None, []
        loop.job_seconds = _DESIGN_S * ("tuning" in order.change)
        try:
            warnings = (await run.change(order.loop, order.change, "operator"))["warnings"]
            accepted = True
        except InputError:
            accepted = False
        finally:
            reply = Reply(order, order.start, loop.time(), accepted, bool(warnings))
            self.evidence.replies.append(reply)


class _DirectLink(LinkSettings[ModbusTag]):
    """A protocol whose readings have a status, and whose units do not wait for one another."""

    def transport(self, points: object) -> Transport:
        return _Direct(self.url.partition("://")[2])


class _Direct(Transport):
    def __init__(self, link: str) -> None:
        self._link, self._loop = link, _Trial.current.loop
        self._whole = _Trial.current.devices.whole

    async def connect(self) -> None:
        self._devices()

    async def close(self) -> None:
        """There is nothing to release."""

    def quantise(self, name: str, raw: float) -> float:
        return float(round(raw)) if name in self._whole else raw

    async def read(self, names: tuple[str, ...]) -> list[Reading]:
        devices, silent, readings = self._devices(), False, []
        for name in names:
            silent |= (dead := devices.is_dead(name))
            value, quality = (math.nan, "bad") if dead else devices.read(name)
            readings.append(Reading(float(value), _QUALITIES[quality]))
        await self._wait(devices, silent)
        return readings

    async def write(self, values: Mapping[str, float]) -> list[Written]:
        devices = self._devices()
        replies = ["" if devices.is_dead(n) else devices.write(n, x) for n, x in values.items()]
        await self._wait(devices, not all(replies))
        return [Written(_OUTCOMES[reply]) for reply in replies]

    async def _wait(self, devices: Devices, silent: bool) -> None:
        if (slow := devices.troubles(self._link).get("slow")) or silent:
            await asyncio.sleep(plants.TIMEOUT if silent or not slow else slow.size)

    def _devices(self) -> Devices:
        if devices := self._loop.reach(self._link):
            return devices
        raise LinkError("the link is lost")


class _NoThread:
    def __init__(self, **_: object) -> None:
        pass

    def start(self) -> None:
        pass

    def is_alive(self) -> bool:
        return False


class _Recorder(writer.Recorder):
    """A kill costs it the last quarter of a second, unless it was told to hurry."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.alarms: list[tuple[float, str, str]] = []
        self._seen: dict[str, tuple[Any, list[list[float]]]] = {}
        self._dead = False
        loop, schedule = _Trial.current.loop, _Trial.current._schedule
        self._is_last = all(restart.start < loop.time() for restart in schedule.restarts)
        for restart in schedule.restarts:
            if restart.start - 0.25 > loop.time():
                loop.call_at(restart.start - 0.25, self._flush)

    def add_loop(self, name: str, layout: Any) -> Callable[[list[float]], None]:
        record, rows = super().add_loop(name, layout), list[list[float]]()
        self._seen[name] = layout, rows

        def noted(row: list[float]) -> None:
            if not self._dead:
                rows.append(row)
                record(row)

        return noted

    def event(self, time_s: float, loop: str, kind: str, data: dict[str, Any]) -> None:
        super().event(time_s, loop, kind, data)
        if kind == "alarm" and data["active"]:
            self.alarms.append((time_s, loop, data["name"]))

    def hurry(self) -> Any:
        written = super().hurry()
        written.set() if self._is_last else self._flush()
        return written

    def save_state(self, loop: str, state: Any) -> Any:
        """Nobody will resume the last run."""
        return state if self._is_last else super().save_state(loop, state)

    def die(self) -> None:
        self._dead = True

    def close(self) -> str:
        self._flush()
        self._connection.close()
        return ""

    def columns(self, began: float) -> dict[str, Any]:
        found = {}
        for name, (layout, rows) in self._seen.items():
            values = zip(*rows, strict=True) if rows else [()] * len(layout.columns)
            found[name] = {"begins": [began]} | {
                column.name: [column.labels[int(x)] for x in series]
                if column.name.endswith(("mode", ".quality"))
                else series
                for column, series in zip(layout.columns, values, strict=True)
            }
        return found

    def _flush(self) -> None:
        if not self._dead:
            super()._flush()


class _Executor(executor.ClockExecutor):
    """A law takes no time, unless it hangs. Then the real executor does the waiting."""

    async def run(self, job: Callable[[], None], sample: Any, *rest: Any) -> None:
        trial = _Trial.current
        hang = trial.devices.troubles(sample.campaign_loop).get("hangs")
        self._budget, self._slowest, self._inline_below = math.inf, 0.0, 0.0 if hang else 1.0
        self._jobs = cast(Any, hang and SimpleNamespace(put=self._at(hang.end)))
        await super().run(job, sample, *rest)

    def close(self) -> None:
        """There is no thread to end."""

    def _at(self, time: float) -> Callable[[Callable[[], None]], object]:
        return lambda work: _Trial.current.loop.call_at(time, work)


_build_compensator, _Condition, _to_json = (
    building.build_compensator,
    building.Condition,
    writer._json,
)


def _kept(key: object, make: Callable[[], Any]) -> Any:
    """What a plant's every run would make alike."""
    made = _plan(_Trial.current.plant)[1]
    if key not in made:
        made[key] = make()
    return made[key]


def _query(store: reader.Store, sql: str, *values: Any) -> Iterator[tuple[Any, ...]]:
    """Through one connection for each recording, since opening one costs more than asking."""
    connections = _Trial.current.connections
    if store.path not in connections:
        connections[store.path] = sqlite3.connect(store.path)
    return connections[store.path].execute(sql, values)


def _condition(text: str, *names: Any) -> Any:
    return _kept(text, lambda: _Condition(text, *names))


def _json(value: Any) -> str:
    if isinstance(value, dict):
        return _to_json(value)
    return str(_kept(value.columns, lambda: _to_json(value)))


def _compensator(settings: Any, model: Any, limiter: Any, *rest: Any) -> Any:
    """The one that the plant's last run used, started afresh."""
    name, is_fallback = f"loop{next(iter(settings.setpoint))[1]}", settings.mode is None

    def design() -> tuple[Any, Any, list[str]]:
        compensator = _build_compensator(settings, model, limiter, *rest)
        compensator.sample.campaign_loop = "" if is_fallback else name  # type: ignore[attr-defined]
        _watch(compensator, _Trial.current.plant.loops[name])
        return compensator, compensator.law, list(compensator.design.warnings)

    compensator, law, warnings = _kept((name, is_fallback), design)
    compensator.__init__(
        law, compensator.estimator, compensator.outputs, compensator.essential, settings.interval
    )
    compensator.sample.limiter, compensator.design.warnings[:] = limiter, warnings
    return compensator


def _watch(compensator: Any, loop: plants.Loop) -> None:
    observe, request = compensator.observe, compensator.request

    def observed(time: float, measured: list[float], *rest: Any) -> None:
        trial = _Trial.current
        for signal, value in zip(compensator.outputs, measured, strict=True):
            if value > plants.threshold(signal) or value == BELIEVABLE:
                trial.evidence.fed.append((trial.loop.time(), loop.name, signal, value))
        observe(time, measured, *rest)

    def requested(setpoints: Any) -> list[float]:
        troubles = _Trial.current.devices.troubles(compensator.sample.campaign_loop)
        if not troubles.keys() - {"hangs"}:
            return request(setpoints)  # type: ignore[no-any-return]

        def compute() -> list[float]:
            if "raises" in troubles:
                raise RuntimeError("scheduled")
            size = math.inf if "diverges" in troubles else 1e30
            return [size * (-1) ** int(compensator.sample.time)] * len(loop.channels)

        with patch.object(compensator.law, "compute", compute):
            return request(setpoints)  # type: ignore[no-any-return]

    compensator.observe, compensator.request = observed, requested
