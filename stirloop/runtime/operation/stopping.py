"""The end of a run: every safe value is sent, and confirmed by its readback."""

import asyncio
import contextlib
import math
from collections.abc import Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass

from stirloop.drivers.interface import Demand, Outcome, Quality, permit_signal
from stirloop.drivers.link import Link
from stirloop.runtime.loop.loop import Loop

POLL_S = 0.1
_MARGIN_S = 1.0
_SHORTEST_FIRST_TRY = 0.2  # in time-outs
# A readback that closes this share of its gap is an actuator on its way.
_CLOSING = 0.01
_REWRITE_S = 0.5
_HANDED_BACK = "its link has withdrawn the permit"


@dataclass
class _SafeValue:
    loop: Loop
    demand: Demand
    acknowledged: float = math.nan
    gap: float = math.inf
    """The nearest that its readback has come."""
    moving: bool = False
    retries: int = 0
    trouble: str = "there was no time to send it"

    @property
    def is_sent(self) -> bool:
        return not math.isnan(self.acknowledged)

    def announce(self) -> None:
        name, wanted = self.demand[:2]
        text, failed = f"safe value {name} = {wanted:g}", self.trouble not in ("", _HANDED_BACK)
        if failed:
            text += f" NOT confirmed: {self.trouble}"
            text += "; if it is only slow, lengthen stop_within" if self.gap < math.inf else ""
        elif self.trouble:
            text += f" not written: {self.trouble}"
        else:
            rounded = f"{self.acknowledged:g}"
            text += " written" if rounded == f"{wanted:g}" else f" written, as {rounded}"
        self.loop.journal.announce(
            "safe", text, serious=failed, name=name, applied=not self.trouble
        )


class SafeStop:
    """Links work side by side. On each, one request goes at a time, so that none is crowded out.

    `later` lets the plant run on for a poll, given their count, and returns the process time.
    A `patient` stop uses all its time, even on a readback that shows no sign of coming.
    """

    def __init__(
        self,
        links: Mapping[str, Link],
        time: float,
        later: Callable[[int], Awaitable[float]],
        within: float,
        patient: bool,
    ) -> None:
        self._patient = patient
        self._links, self._time, self._later, self._within = links, time, later, within

    async def run(self, loops: Collection[Loop]) -> list[str]:
        """Returns a problem for each loop with a value that was not confirmed."""
        by_link: dict[Link | None, list[_SafeValue]] = {}
        values = [_SafeValue(loop, x) for loop in loops for x in loop.safe_demands(self._time)]
        for value in sorted(values, key=_is_suspect):
            place = value.loop.layout.manipulated.index(value.demand.name)
            link = self._links.get(value.loop.modes.inputs[place].link)
            by_link.setdefault(link, []).append(value)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._within):
                await asyncio.gather(*(self._make_safe(*pair) for pair in by_link.items()))
        for value in values:
            value.announce()
        failing = dict.fromkeys(x.loop.name for x in values if x.trouble not in ("", _HANDED_BACK))
        return [f"loop {name}: a safe value was not confirmed at the stop" for name in failing]

    async def _make_safe(self, link: Link | None, values: list[_SafeValue]) -> None:
        timeout = link.timeout if link else _MARGIN_S
        # A quick round first: devices that are dead must not use up the time of those behind them.
        share = max(1 / len(values), _SHORTEST_FIRST_TRY)
        patience = min(share * timeout, self._within / 2 / len(values))
        if link is None or await link.try_everything():
            if link and await self._is_withheld(link, min(patience, timeout / 2)):
                for value in values:
                    value.trouble = _HANDED_BACK
                return
            await self._try_each(values, self._time, patience if link and values[1:] else None)
        wait = math.inf if self._patient else 2 * timeout + _MARGIN_S
        await self._see_through(link, values, wait, patience if link else None)

    async def _try_each(self, values: list[_SafeValue], time: float, limit: float | None) -> None:
        for value in values:
            known = value.trouble if value.retries else ""
            try:
                async with asyncio.timeout(limit):
                    await self._send(value, time)
            except TimeoutError:  # a full try has said more
                value.trouble = known or value.trouble

    async def _is_withheld(self, link: Link, patience: float) -> bool:
        """The permit may have gone since the last tick, and the inputs are the plant's own then."""
        if (permit := permit_signal(link.name)) in link.signals:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    return (await link.read((permit,), self._time))[0][:2] == (0, Quality.GOOD)
        return False

    async def _see_through(
        self, link: Link | None, values: list[_SafeValue], patience: float, quick: float | None
    ) -> None:
        """Until each has had a full try, and for `patience` seconds no readback has come nearer."""
        clock, time = asyncio.get_running_loop().time, self._time
        idle = 0.0
        for poll in range(1, math.ceil(self._within / POLL_S)):
            began = clock()
            for value in (value for value in values if value.is_sent):
                await self._read_back(value, time)
            if not (values := [value for value in values if value.trouble]):
                return
            reachable = link is None or await link.try_everything()
            if any(value.moving for value in values):
                idle = 0.0
            elif idle > patience and all(value.retries for value in values):
                # A device may have come back while the dead ones used up the wait.
                unsent = [value for value in values if reachable and not value.is_sent]
                await self._try_each(unsent, time, quick)
                if not any(value.is_sent for value in unsent):
                    return
                idle = 0.0
            for value in values:  # a device may have dropped the write
                if not reachable:
                    value.retries, value.trouble = value.retries or 1, "its link is down"
                elif (
                    value.is_sent and not value.moving and idle >= _REWRITE_S * (value.retries + 1)
                ):
                    value.retries += 1
                    await self._send(value, time)
            # One at a time, so that the others are looked after in between.
            if reachable and (unsent := [value for value in values if not value.is_sent]):
                value = min(unsent, key=lambda value: value.retries)
                value.retries += 1
                await self._send(value, time)
                idle *= not value.is_sent
            idle += POLL_S + clock() - began
            time = await self._later(poll)

    async def _send(self, value: _SafeValue, time: float) -> None:
        if not value.is_sent:
            value.trouble = "no reply"
        (written,) = await value.loop.port.write([value.demand], time, ())
        if written.outcome is Outcome.APPLIED:
            value.trouble = value.trouble if value.is_sent else "it was not read back"
            value.acknowledged = written.value
        elif not value.is_sent:
            value.trouble = written.reason or "it was refused"

    async def _read_back(self, value: _SafeValue, time: float) -> None:
        loop, name = value.loop, value.demand.name
        place = loop.layout.manipulated.index(name)
        if not loop.modes.inputs[place].link:  # an inner loop has it, and stops too
            value.trouble = ""
            return
        (reading,) = await loop.port.read((name,), time)
        gap, value.moving = abs(reading.value - value.acknowledged), False
        if reading.quality is Quality.BAD or math.isnan(gap):
            value.trouble = f"it cannot be read back: {reading.reason or 'the reading is bad'}"
        elif gap <= loop.actuation.tolerances[place]:
            value.trouble = ""
        else:
            value.trouble = f"it reads back {reading.value:.6g}"
            if gap < (1 - _CLOSING) * value.gap:
                value.gap, value.moving = gap, value.gap < math.inf


def _is_suspect(value: _SafeValue) -> bool:
    """Its device has already failed to answer."""
    loop = value.loop
    place = loop.layout.manipulated.index(value.demand.name)
    return math.isnan(loop.values[place]) or loop.actuation.outcomes[place] > Outcome.APPLIED
