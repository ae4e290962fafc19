"""One driver for a loop whose signals lie on several links, or in other loops."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from stirloop.drivers.interface import (
    Demand,
    Driver,
    Outcome,
    Quality,
    Reading,
    Written,
    bad,
    permit_signal,
)
from stirloop.runtime.loop.decision import Mode, Readings
from stirloop.runtime.loop.loop import Loop, Port
from stirloop.runtime.loop.spec import LoopSpec

T = TypeVar("T")

_NOT_AWAITED = bad("no reply yet, and a trip holds")


class OneDriver:
    def __init__(self, driver: Driver) -> None:
        self.read, self._write = driver.read, driver.write

    def write(
        self, demands: Sequence[Demand], time: float, beats: Collection[str]
    ) -> Awaitable[list[Written]]:
        return self._write(demands, time, bool(beats))


class Router:
    """Its drivers work at the same time, so a slow one costs no more than itself.

    `routes` gives each signal's driver and its name there, and `links` each input's link.
    """

    def __init__(self, routes: Mapping[str, tuple[Driver, str]], links: Mapping[str, str]) -> None:
        self._routes = routes
        self._trip_scan: tuple[float, Callable[[list[Reading]], bool]] | None = None
        self._written: dict[Driver, set[str]] = {}
        for name, link in links.items():
            self._written.setdefault(routes[name][0], set()).add(link)

    def scan_trips(self, seconds: float, trips: Callable[[list[Reading]], bool]) -> None:
        """While one link is silent, read the others this often, and go on without it on a trip."""
        links = {driver for driver, _ in self._routes.values() if not isinstance(driver, InnerLoop)}
        if len(links) > 1:
            self._trip_scan = seconds, trips

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]:
        groups: dict[Driver, list[str]] = {}
        for driver, name in map(self._routes.__getitem__, names):
            groups.setdefault(driver, []).append(name)

        def arranged(answers: Iterable[list[Reading]]) -> list[Reading]:
            replies = dict(zip(groups, map(iter, answers), strict=True))
            return [next(replies[self._routes[name][0]]) for name in names]

        reads = [partial(driver.read, tuple(group), time) for driver, group in groups.items()]
        if self._trip_scan is None or len(names) < len(self._routes):
            return arranged(await _together([read() for read in reads]))
        seconds, trips = self._trip_scan
        tasks = [asyncio.create_task(read()) for read in reads]
        answers = [[_NOT_AWAITED] * len(group) for group in groups.values()]
        silent = set(range(len(tasks)))
        try:
            while True:
                await asyncio.wait(tasks, timeout=seconds)
                done = [number for number, task in enumerate(tasks) if task.done()]
                for number in done:
                    answers[number] = tasks[number].result()
                silent.difference_update(done)
                if not silent or trips(arranged(answers)):
                    return arranged(answers)
                for number in done:
                    tasks[number] = asyncio.create_task(reads[number]())
        finally:
            for task in tasks:
                task.cancel()

    async def write(
        self, demands: Sequence[Demand], time: float, beats: Collection[str]
    ) -> list[Written]:
        requests = {}
        for driver, links in self._written.items():
            own = [demand for demand in demands if self._routes[demand.name][0] is driver]
            if (beat := not links.isdisjoint(beats)) or own:
                requests[driver] = driver.write(own, time, beat)
        answers = await _together(list(requests.values()))
        replies = dict(zip(requests, map(iter, answers), strict=True))
        return [next(replies[self._routes[demand.name][0]]) for demand in demands]


async def _together(requests: list[Coroutine[Any, Any, T]]) -> list[T]:
    return [await requests[0]] if len(requests) == 1 else list(await asyncio.gather(*requests))


def route(
    signals: Sequence[str],
    spec: LoopSpec,
    loops: Mapping[str, Loop],
    carrier: Callable[[str], Driver],
) -> Port:
    """`carrier` gives the driver of each signal that is the plant's and not an inner loop's."""
    inner: dict[str, Driver] = {}
    for name, item in spec.settings.manipulate.items():
        if item.cascade:
            permit = permit_signal(f"loops.{item.cascade}")
            inner[name] = inner.setdefault(permit, InnerLoop(loops, item.cascade))
    routes = {}
    for signal in signals:
        name = spec.plant_signal(signal)
        routes[signal] = inner.get(signal) or carrier(name), name
    first, *others = {driver for driver, _ in routes.values()}
    return Router(routes, spec.links) if others else OneDriver(first)


class InnerLoop:
    """The inner loop of a cascade, as the outer loop's actuator.

    While it is on a limit or out of auto, it reads back what it measures and not its setpoint, so
    the outer loop advances with what really happens. Its permit is that it is in auto.
    """

    def __init__(self, loops: Mapping[str, Loop], name: str) -> None:
        self._loops, self._name = loops, name

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]:
        loop = self._loops[self._name]
        state, mode = loop.modes.state, loop.mode
        # Before its first tick, or its first readings after a restart, it is taken at its word.
        starting = not loop.row or (state.has_written and loop.sensing.readings is Readings.NOT_YET)
        follows = (state.asked if starting and mode is not Mode.FAULT else mode) is Mode.AUTO
        setpoints = dict(zip(loop.setpoints.schedules, loop.setpoints.at(time), strict=True))
        values = {name: float(follows) for name in names} | setpoints | loop.orders.remote
        if not follows or any(loop.actuation.sides()):
            read = zip(loop.signals, loop.trusted, strict=True)
            values |= {n: value for n, value in read if n in setpoints and not math.isnan(value)}
        return [Reading(values[name], Quality.GOOD, "", time) for name in names]

    async def write(self, demands: Sequence[Demand], time: float, beat: bool) -> list[Written]:
        self._loops[self._name].orders.remote |= {demand.name: demand.value for demand in demands}
        return [Written(Outcome.APPLIED, "", demand.value) for demand in demands]
