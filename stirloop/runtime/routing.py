"""One driver for a loop whose signals lie on several links, or in other loops."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from stirloop.base.errors import PlantUnreachableError
from stirloop.controllers.settings import InputSettings
from stirloop.drivers.interface import (
    Demand,
    Driver,
    Outcome,
    Quality,
    Reading,
    Written,
    permit_signal,
)
from stirloop.drivers.link import Link
from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.loop.modes import Mode

T = TypeVar("T")


class Router:
    """Its drivers work at the same time, so a slow one costs no more than itself.

    Only the drivers of `manipulated` inputs get the heartbeat.
    """

    def __init__(self, routes: Mapping[str, Driver], manipulated: Sequence[str]) -> None:
        self._routes = routes
        self._written = list(dict.fromkeys(routes[name] for name in manipulated))

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]:
        groups: dict[Driver, list[str]] = {}
        for name in names:
            groups.setdefault(self._routes[name], []).append(name)
        answers = await _together([d.read(tuple(group), time) for d, group in groups.items()])
        replies = dict(zip(groups, map(iter, answers), strict=True))
        return [next(replies[self._routes[name]]) for name in names]

    async def write(self, demands: Sequence[Demand], time: float, beat: bool) -> list[Written]:
        answers = await _together(
            [
                driver.write([d for d in demands if self._routes[d.name] is driver], time, beat)
                for driver in self._written
            ]
        )
        replies = dict(zip(self._written, map(iter, answers), strict=True))
        return [next(replies[self._routes[demand.name]]) for demand in demands]


async def _together(requests: list[Coroutine[Any, Any, T]]) -> list[T]:
    return [await requests[0]] if len(requests) == 1 else list(await asyncio.gather(*requests))


def route(
    signals: Sequence[str],
    manipulate: Mapping[str, InputSettings],
    loops: Mapping[str, Loop],
    carrier: Callable[[str], Driver],
) -> Driver:
    """`carrier` gives the driver of each signal that is the plant's and not an inner loop's."""
    inner: dict[str, Driver] = {}
    for name, item in manipulate.items():
        if item.cascade:
            permit = permit_signal(f"loops.{item.cascade}")
            inner[name] = inner.setdefault(permit, InnerLoop(loops, item.cascade))
    routes = {signal: inner.get(signal) or carrier(signal) for signal in signals}
    first, *others = set(routes.values())
    return Router(routes, tuple(manipulate)) if others else first


@contextlib.asynccontextmanager
async def connected(links: Collection[Link]) -> AsyncIterator[None]:
    """Opens the links at the same time, and reports all that fail together."""
    try:
        results = await asyncio.gather(*(link.open() for link in links), return_exceptions=True)
        errors = [result for result in results if result is not None]
        for error in errors:
            if not isinstance(error, PlantUnreachableError):
                raise error
        if errors:
            raise PlantUnreachableError("\n".join(map(str, errors)))
        yield
    finally:
        await asyncio.gather(*(link.close() for link in links))


class InnerLoop:
    """The inner loop of a cascade, as the outer loop's actuator.

    While it is on a limit or out of auto, it reads back what it measures and not its setpoint, so
    the outer loop advances with what really happens. Its permit is that it is in auto.
    """

    def __init__(self, loops: Mapping[str, Loop], name: str) -> None:
        self._loops, self._name = loops, name

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]:
        loop = self._loops[self._name]
        follows = (loop.modes.actual if loop.row else loop.modes.requested) is Mode.AUTO
        setpoints = dict(zip(loop.setpoints.schedules, loop.setpoints.at(time), strict=True))
        values = {name: float(follows) for name in names} | setpoints | loop.orders.remote
        if not follows or any(loop.actuation.sides()):
            measured = zip(loop.signals, loop.values, strict=True)
            values |= {
                n: value for n, value in measured if n in setpoints and not math.isnan(value)
            }
        return [Reading(values[name], Quality.GOOD, "", time) for name in names]

    async def write(self, demands: Sequence[Demand], time: float, beat: bool) -> list[Written]:
        self._loops[self._name].orders.remote |= {demand.name: demand.value for demand in demands}
        return [Written(Outcome.APPLIED, "", demand.value) for demand in demands]
