"""Being the plant: a simulated or recorded one behind the run file's own links."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator
from time import perf_counter

from stirloop.base.errors import InputError, under
from stirloop.base.logs import log
from stirloop.drivers.server import Bind, ProcessImage, Server
from stirloop.plants.plant import Plant
from stirloop.runtime.plan.plan import Plan

_ADVANCE_EVERY_S = 0.02
_REFRESH_EVERY_S = 0.1


class ServedPlant:
    """The plant stands still until `release`, except as `advance_to` or a `step` moves it.

    With a `step`, each change of a heartbeat advances it by that many seconds.
    """

    def __init__(self, plan: Plan, plant: Plant, bind: Bind, step: float | None = None) -> None:
        self.plant = plant
        self._document = plan.sources.document
        self._step, self._steps = step, 0
        self._origin, self._speed = math.nan, 1.0
        self._servers: dict[str, tuple[Server, ProcessImage]] = {}
        self._dropped: set[str] = set()
        self._tending = asyncio.Lock()
        with self._document.locating():
            if not plan.links:
                raise InputError("is required to serve the plant; add [links.NAME]", "links")
            if step and not any(link.heartbeat for link in plan.links.values()):
                raise InputError("lockstep needs a link with a heartbeat to count cycles", "links")
            for name, link in plan.links.items():
                image = ProcessImage(name, plant, self._catch_up, self._count_step)
                with under(f"links.{name}"):
                    try:
                        server = link.server(link.points(name, plan.inputs), image, bind)
                    except NotImplementedError:
                        raise InputError("this protocol cannot be served", "url") from None
                self._servers[name] = server, image

    @property
    def urls(self) -> dict[str, str]:
        return {name: server.url for name, (server, _) in self._servers.items()}

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            for name, (server, _) in self._servers.items():
                stack.push_async_callback(server.close)
                with self._document.locating(), under(f"links.{name}"):
                    await server.start()
            yield

    def release(self, speed: float, time: float = 0.0) -> None:
        """Let the plant run from `time`, at this many process seconds per wall second."""
        self._origin, self._speed = perf_counter() - time / speed, speed

    async def advance_to(self, time: float) -> None:
        self.plant.advance_to(time)
        await self._tend_links()

    async def keep_going(self) -> None:
        """Never returns. It keeps deadtimes, faults and subscribers current between requests."""
        refreshed = 0.0
        while True:
            await asyncio.sleep(_ADVANCE_EVERY_S)
            if not self._step:  # a cycle's writes may still be arriving
                self._catch_up()
            await self._tend_links()
            if perf_counter() - refreshed > _REFRESH_EVERY_S:
                refreshed = perf_counter()
                for name, (server, _) in self._servers.items():
                    if name not in self._dropped:
                        await server.refresh()

    def _catch_up(self) -> None:
        if self._step:
            self.plant.advance_to(round(self._steps * self._step, 9))
        elif not math.isnan(self._origin):
            self.plant.advance_to((perf_counter() - self._origin) * self._speed)

    def _count_step(self) -> None:
        self._steps += 1

    async def _tend_links(self) -> None:
        async with self._tending:
            for name, (server, image) in self._servers.items():
                if image.is_dropped and name not in self._dropped:
                    log.warning("the plant drops its link", link=name, time_s=self.plant.time)
                    self._dropped.add(name)
                    await server.stop()
                elif not image.is_dropped and name in self._dropped:
                    await server.start()
                    self._dropped.remove(name)
                    log.info("the plant restores its link", link=name, time_s=self.plant.time)
