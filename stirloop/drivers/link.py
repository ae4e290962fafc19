"""A live link as a driver: reconnection, scaling, screening, deadbands and the heartbeat."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from typing import Any

from stirloop.base.errors import PlantUnreachableError
from stirloop.base.logs import log
from stirloop.drivers.interface import Demand, Outcome, Quality, Reading, Written, bad
from stirloop.drivers.screening import Screen
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.tags import Role
from stirloop.drivers.transport import LinkError

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 5.0
_COUNTER_POLL_S = 0.05
# Long enough for a usual counter to change, so that the first tick is not lost to it.
_COUNTER_WAIT_S = 1.1
_NOT_SEEN_TO_COUNT = "standing still: it has not been seen to change"
# The heartbeat wraps at the first of these that its tag can hold; a bit simply toggles.
_HEARTBEAT_TOPS = (32767, 127, 1)


class Link:
    """While the link is down, readings are bad and writes are refused at once. Nothing is
    queued, so no old value is sent after a reconnect.
    """

    def __init__(
        self,
        name: str,
        settings: LinkSettings[Any],
        inputs: Collection[str],
        now: Callable[[], float],
    ) -> None:
        self.name = name
        self.url, self.timeout = settings.url, settings.timeout
        self.trouble = "not connected yet"
        """Why the link is down; empty while it is up."""
        self._now = now
        points = settings.points(name, inputs)
        self._transport = settings.transport(points)
        self._points = {point.name: point for point in points}
        self._screens = {point.name: Screen(point.tag) for point in points}
        # A readback comes after its input, and so replaces it as the place to read.
        self._sources = {point.signal: point.name for point in points}
        by_role = {point.role: point.name for point in points}
        self._heartbeat = by_role.get(Role.HEARTBEAT)
        self._plant_heartbeat = by_role.get(Role.PLANT_HEARTBEAT)
        self._first_count, self._counts = math.nan, False
        self._beats, self._beaten_at = 0, -math.inf
        self._heartbeat_trouble = ""
        self._sent: dict[str, tuple[float, float]] = {}
        self._connection = 0
        self._reconnecting: asyncio.Task[None] | None = None
        self._retrying = asyncio.Lock()

    @property
    def signals(self) -> Collection[str]:
        return self._sources.keys()

    async def open(self) -> None:
        if not await self._connect():
            raise PlantUnreachableError(f"links.{self.name}: {self.url}: {self.trouble}")

    async def close(self) -> None:
        await self._stop_reconnecting()
        self.trouble = "closed"
        await self._transport.close()

    async def retry_now(self) -> bool:
        """If the link is down, try once in place of the back-off. True if it is up then."""
        async with self._retrying:
            if self.trouble:
                await self._stop_reconnecting()
                await self._connect()
        return not self.trouble

    async def try_everything(self) -> bool:
        """As `retry_now`, and each device that was demoted is asked again."""
        await self._transport.forget_silences()
        return await self.retry_now()

    async def await_plant_heartbeat(self, seconds: float) -> None:
        """Give the plant's counter, if it has one, this long to show that it is alive."""
        clock = asyncio.get_running_loop().time
        deadline = clock() + seconds
        if (counter := self._plant_heartbeat) is None:
            return
        await self.read((), self._now())
        while not (self._counts or self.trouble or clock() >= deadline):
            await asyncio.sleep(_COUNTER_POLL_S)
            await self.read((), self._now())
        # A run's clock has yet to start, and a resumed one will not start from zero.
        self._screens[counter] = Screen(self._points[counter].tag)

    async def probe(self) -> dict[str, tuple[Reading, str]]:
        """For each point's key, its reading and why it could not be written. Writes nothing."""
        if counter := self._plant_heartbeat:
            await self.await_plant_heartbeat(self._points[counter].tag.stale_after or 0.0)
        readings = await self._read_points(tuple(self._points), self._now())
        if counter and not self._counts:
            place = list(self._points).index(counter)
            readings[place] = self._require_counting(readings[place])
        return {
            point.key: (reading, self._write_problem(name) if point.writable else "")
            for (name, point), reading in zip(self._points.items(), readings, strict=True)
        }

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]:
        sources = tuple([self._sources[name] for name in names])
        if self._plant_heartbeat is None:
            return await self._read_points(sources, time)
        *readings, count = await self._read_points((*sources, self._plant_heartbeat), time)
        if not self._counts:
            count = self._require_counting(count)
        if count.quality is Quality.BAD and not self.trouble:
            return [bad(f"the plant's heartbeat is {count.reason}", count.time)] * len(names)
        return readings

    async def write(self, demands: Sequence[Demand], time: float, beat: bool) -> list[Written]:
        if self.trouble:
            return [Written(Outcome.REFUSED, self._down())] * len(demands)
        results: dict[str, Written] = {}
        values: dict[str, float] = {}
        for demand in demands:
            if (held := self._held_back(demand, time)) is not None:
                results[demand.name] = Written(Outcome.APPLIED, value=held)
                continue
            try:
                values[demand.name] = self._encode(demand)
            except OverflowError as error:
                results[demand.name] = Written(Outcome.REFUSED, str(error))
                beat = False
        # Once for an instant: two loops would toggle a bit back before the plant saw it.
        if beat and self._heartbeat and time != self._beaten_at:
            self._beaten_at = time
            values[self._heartbeat] = self._next_beat(self._heartbeat)
        if values:
            results.update(await self._send(values, time))
        return [results[demand.name] for demand in demands]

    def _require_counting(self, count: Reading) -> Reading:
        """A halted CPU goes on serving its last values, so a counter must first change."""
        if count.quality is Quality.BAD:
            return count
        if math.isnan(self._first_count):
            self._first_count = count.value
        self._counts = count.value != self._first_count
        return count if self._counts else bad(_NOT_SEEN_TO_COUNT, count.time)

    def _write_problem(self, name: str) -> str:
        return self._points[name].tag.why_read_only() or self._transport.write_problem(name)

    async def _read_points(self, names: tuple[str, ...], time: float) -> list[Reading]:
        if not self.trouble:
            connection = self._connection
            try:
                raws = await self._transport.read(names)
            except LinkError as error:
                self._lose(connection, error)
            else:
                now, pairs = self._now(), zip(names, raws, strict=True)
                return [self._screens[name].scale(raw, time, now) for name, raw in pairs]
        return [bad(self._down(), self._now())] * len(names)

    async def _send(self, values: dict[str, float], time: float) -> dict[str, Written]:
        connection = self._connection
        try:
            outcomes = await self._transport.write(values)
        except LinkError as error:
            self._lose(connection, error)
            outcomes = [Written(Outcome.UNKNOWN, self._down())] * len(values)
        results = {}
        for (name, raw), written in zip(values.items(), outcomes, strict=True):
            if name == self._heartbeat:
                self._note_heartbeat(written.reason)
            elif written.outcome is Outcome.APPLIED:
                value = self._points[name].tag.to_value(raw)
                self._sent[name] = value, time
                results[name] = Written(Outcome.APPLIED, value=value)
            else:
                self._sent.pop(name, None)
                results[name] = written
        return results

    def _held_back(self, demand: Demand, time: float) -> float | None:
        """The value in force, if the deadband or the minimum interval spares this write."""
        if demand.urgent or demand.name not in self._sent:
            return None
        tag, (value, sent_at) = self._points[demand.name].tag, self._sent[demand.name]
        near = abs(demand.value - value) < tag.deadband
        if near and demand.value in (demand.low, demand.high):  # a valve must be able to shut
            with contextlib.suppress(OverflowError):
                near = tag.to_value(self._encode(demand)) == value
        spared = near or time - sent_at < tag.min_interval - 1e-9
        return value if spared and demand.low <= value <= demand.high else None

    def _encode(self, demand: Demand) -> float:
        """The raw value, rounded inwards where rounding to nearest would cross a limit."""
        if not math.isfinite(demand.value):
            raise OverflowError("the value is not finite")
        tag, quantise = self._points[demand.name].tag, self._transport.quantise
        if why := tag.why_read_only():
            raise OverflowError(why)
        wanted = tag.to_raw(demand.value)
        raw = quantise(demand.name, wanted)
        if demand.low <= tag.to_value(raw) <= demand.high:
            return raw
        low, high = sorted((tag.to_raw(demand.low), tag.to_raw(demand.high)))
        slack = 1e-14 * (abs(raw) + abs(tag.offset / tag.scale))  # what scaling itself rounds
        inwards = wanted - raw
        for _ in range(64):
            if low - slack <= raw <= high + slack:
                return raw
            raw = quantise(demand.name, wanted + inwards)
            inwards *= 2
        raise OverflowError("the tag's type has no value between the input's limits")

    def _next_beat(self, name: str) -> float:
        self._beats += 1
        for top in _HEARTBEAT_TOPS:
            try:
                if self._transport.quantise(name, top) == top:
                    break
            except OverflowError:
                continue
        return self._beats % (top + 1)

    def _note_heartbeat(self, trouble: str) -> None:
        if trouble and not self._heartbeat_trouble and not self.trouble:
            log.warning("heartbeat not written", link=self.name, reason=trouble)
        self._heartbeat_trouble = trouble

    def _down(self) -> str:
        return f"link {self.name} is down"

    def _lose(self, connection: int, error: LinkError) -> None:
        if self.trouble or connection != self._connection:
            return  # another loop's request noticed first
        self.trouble = str(error) or "the connection was lost"
        log.warning("link lost", link=self.name, reason=self.trouble)
        self._reconnecting = asyncio.create_task(self._reconnect())

    async def _reconnect(self) -> None:
        pause = _FIRST_RETRY_S
        while not await self._connect():
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY_S)
        log.info("link restored", link=self.name)

    async def _connect(self) -> bool:
        await self._transport.close()
        try:
            await self._transport.connect()
        except LinkError as error:
            self.trouble = str(error) or "no connection"
            await self._transport.close()
            return False
        self.trouble = ""
        self._connection += 1
        self._sent.clear()
        return True

    async def _stop_reconnecting(self) -> None:
        task, self._reconnecting = self._reconnecting, None
        if task:
            task.cancel()
            await asyncio.wait([task])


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
        await asyncio.gather(*(link.await_plant_heartbeat(_COUNTER_WAIT_S) for link in links))
        yield
    finally:
        await asyncio.gather(*(link.close() for link in links))
