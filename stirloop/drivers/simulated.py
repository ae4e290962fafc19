"""The simulated plant as a driver, with no network in between."""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence

from stirloop.drivers.interface import Demand, Outcome, Quality, Reading, Written, bad
from stirloop.drivers.screening import Screen
from stirloop.drivers.tags import Tag
from stirloop.plants.plant import Plant
from stirloop.plants.settings import FaultKind

_INJECTED = "injected fault"
_DOWN = "the link is down (injected fault)"


def sense(plant: Plant, name: str) -> Reading:
    value = plant.measure(name)
    if not math.isfinite(value):
        return bad("the simulated value is not finite", plant.time)
    if plant.faults:
        if plant.fault(FaultKind.BAD, name):
            return bad(_INJECTED, plant.time)
        if plant.fault(FaultKind.UNCERTAIN, name):
            return Reading(value, Quality.UNCERTAIN, _INJECTED, plant.time)
    return Reading(value, Quality.GOOD, "", plant.time)


def actuate(plant: Plant, name: str, value: float) -> Outcome:
    if plant.faults and plant.fault(FaultKind.REFUSE, name):
        return Outcome.REFUSED
    plant.command(name, value)
    if plant.faults and plant.fault(FaultKind.UNACKNOWLEDGED, name):
        return Outcome.UNKNOWN
    return Outcome.APPLIED


class SimulatedDriver:
    """Readings pass the checks of their `tags`, and link faults hit the signals on `links`.

    `pause` spends wall time on the run's clock, as a slow reply does, and returns the time then.
    """

    def __init__(
        self,
        plant: Plant,
        pause: Callable[[float], Awaitable[float]],
        tags: Mapping[str, Tag],
        links: Mapping[str, str],
    ) -> None:
        self._plant = plant
        self._pause = pause
        self._screens = {name: Screen(tag.readback or tag) for name, tag in tags.items()}
        self._links = links

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]:
        plant = self._plant
        plant.advance_to(time)
        readings = [self._read(name, time) for name in names]
        if plant.faults:
            await self._stall(names)
        return readings

    async def write(self, demands: Sequence[Demand], time: float, beat: bool) -> list[Written]:
        plant, results = self._plant, []
        for demand in demands:
            if plant.faults and self._is_dropped(demand.name):
                results.append(Written(Outcome.REFUSED, _DOWN))
                beat = False
            elif (outcome := actuate(plant, demand.name, demand.value)) is Outcome.APPLIED:
                results.append(Written(outcome, "", demand.value))
            else:
                results.append(Written(outcome, _INJECTED))
        if beat and not (plant.faults and not demands and plant.fault(FaultKind.DROP)):
            plant.beat()
        return results

    def _read(self, name: str, time: float) -> Reading:
        plant = self._plant
        if plant.faults and self._is_dropped(name):
            return bad(_DOWN, plant.time)
        if "." in name:  # a link's permit
            return Reading(float(plant.permit), Quality.GOOD, "", plant.time)
        screen = self._screens.get(name)
        return screen.judge(sense(plant, name), time) if screen else sense(plant, name)

    def _is_dropped(self, name: str) -> bool:
        return self._plant.fault(FaultKind.DROP, self._links.get(name)) is not None

    async def _stall(self, names: tuple[str, ...]) -> None:
        faults = [self._plant.fault(FaultKind.SLOW, self._links.get(name)) for name in names]
        if delay := max((fault.delay for fault in faults if fault), default=0.0):
            self._plant.advance_to(await self._pause(delay))
