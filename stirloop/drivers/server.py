"""What a protocol's server must do, and the simulated plant as such a server sees it."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from stirloop.drivers.interface import Outcome, Reading
from stirloop.drivers.simulated import actuate, sense
from stirloop.drivers.tags import Point, Role
from stirloop.plants.plant import Plant
from stirloop.plants.settings import FaultKind

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Bind:
    """Where a server listens. The host in the link's URL is the client's business alone."""

    host: str = LOOPBACK
    private: bool = False
    """Use a free port or a new pseudo-terminal, with no login, instead of the URL's."""


class ProcessImage:
    """One link's view of the plant, in raw values. `catch_up` brings the plant to the present."""

    def __init__(
        self,
        link: str,
        plant: Plant,
        catch_up: Callable[[], None],
        on_heartbeat: Callable[[], None],
    ) -> None:
        self._link = link
        self._plant = plant
        self._catch_up = catch_up
        self._on_heartbeat = on_heartbeat
        self._heartbeat = 0.0
        self._plant_heartbeat = 0

    @property
    def is_dropped(self) -> bool:
        return self._plant.fault(FaultKind.DROP, self._link) is not None

    async def begin_request(self) -> None:
        """Await once per request, before its reads and writes. A slow link stalls here."""
        if slow := self._plant.fault(FaultKind.SLOW, self._link):
            await asyncio.sleep(slow.delay)
        self._catch_up()

    def read(self, point: Point[Any]) -> Reading:
        plant = self._plant
        if point.role is Role.HEARTBEAT:
            return Reading(self._heartbeat)
        if point.role is Role.PERMIT:
            return Reading(float(plant.permit))
        if point.role is Role.PLANT_HEARTBEAT:
            # It counts its reads, so it is seen to live even while the plant waits in lockstep.
            if not plant.fault(FaultKind.FROZEN, point.name):
                self._plant_heartbeat = (self._plant_heartbeat + 1) % 32768
            return Reading(float(self._plant_heartbeat))
        reading = sense(plant, point.signal)
        if point.role is Role.INPUT and point.tag.readback:
            reading = Reading(plant.commands[point.signal])
        return reading._replace(value=point.tag.to_raw(reading.value))

    def write(self, point: Point[Any], raw: float) -> Outcome:
        """UNKNOWN means that the value was applied and the server must not acknowledge it."""
        if not point.writable or not math.isfinite(point.tag.to_value(raw)):
            return Outcome.REFUSED
        if point.role is Role.INPUT:
            return actuate(self._plant, point.signal, point.tag.to_value(raw))
        if raw != self._heartbeat:
            self._heartbeat = raw
            self._plant.beat()
            self._on_heartbeat()
        return Outcome.APPLIED


class Server(ABC):
    """Serves a ProcessImage. It can be started again after a stop, at the same address."""

    url: str
    """Where a client reaches it, once started."""

    @abstractmethod
    async def start(self) -> None:
        """Raises InputError, with the key "url", if the address cannot be used."""

    @abstractmethod
    async def stop(self) -> None:
        """Stop answering and drop every client: a dropped link."""

    async def close(self) -> None:
        """Stop for good, and release what a restart would need."""
        await self.stop()

    async def refresh(self) -> None:  # noqa: B027
        """Called about ten times a second, for a protocol that pushes values to subscribers."""
