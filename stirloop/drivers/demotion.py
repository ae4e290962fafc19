"""Keeping a dead device from stalling its neighbours."""

import asyncio
import contextlib
import math
import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from stirloop.drivers.interface import Outcome, Written
from stirloop.drivers.request_errors import NoReplyError, RequestError, WrongReplyError
from stirloop.drivers.transport import LinkError, Transport

T = TypeVar("T")

_TIMEOUTS_TO_DEMOTE = 2
_LONGEST_PAUSE = 10  # in time-outs


@dataclass
class _Record:
    timeouts: int = 0
    silent_since: float = 0.0
    wanted_at: float = -math.inf
    """When its last request ended, sent or not."""
    fastest: float = math.inf
    probe_at: float = 0.0


class AutoDemotion:
    """A device that stays silent while others need its line is demoted: requests to it fail at
    once, and a short read in the background finds out when it is back.
    """

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._records: defaultdict[Hashable, _Record] = defaultdict(_Record)
        self._probing: asyncio.Task[None] | None = None

    def timeouts(self, device: Hashable) -> int:
        """How many requests in a row it has left unanswered."""
        return self._records[device].timeouts

    async def ask(
        self,
        device: Hashable,
        request: Callable[[float], Awaitable[T]],
        probe: Callable[[float], Awaitable[object]],
    ) -> T:
        """Make `request`, or while the device is demoted perhaps the harmless `probe`.

        Each is given the seconds that it may wait for a reply.
        """
        record = self._records[device]
        if record.timeouts < _TIMEOUTS_TO_DEMOTE or not self._hinders(record, record.timeouts):
            return await self._note(record, request(self._timeout))
        if time.monotonic() >= record.probe_at and (not self._probing or self._probing.done()):
            self._probing = asyncio.create_task(self._probe(record, probe))
        raise NoReplyError(Outcome.REFUSED)

    async def reset(self) -> None:
        task, self._probing = self._probing, None
        if task:
            task.cancel()
            await asyncio.wait([task])
        self._records.clear()

    def _hinders(self, record: _Record, fewer_timeouts_than: int) -> bool:
        """Whether a healthier device has wanted the line since this one fell silent."""
        return any(
            other.timeouts < fewer_timeouts_than and other.wanted_at >= record.silent_since
            for other in self._records.values()
        )

    async def _probe(self, record: _Record, probe: Callable[[float], Awaitable[object]]) -> None:
        # Short, so that a request which queues behind it still meets its own deadline.
        usual = record.fastest if record.fastest < math.inf else 0.0
        reply_timeout = min(self._timeout, max(self._timeout / 4, 3 * usual))
        with contextlib.suppress(RequestError, LinkError):  # the next request finds a lost link
            await self._note(record, probe(reply_timeout))

    async def _note(self, record: _Record, request: Awaitable[T]) -> T:
        start = time.monotonic()
        try:
            reply = await request
        except NoReplyError:
            if not record.timeouts:
                record.silent_since = start
            record.timeouts += 1
            pause = min(2 * (record.timeouts - _TIMEOUTS_TO_DEMOTE), _LONGEST_PAUSE)
            record.probe_at = time.monotonic() + pause * self._timeout
            raise
        except WrongReplyError:
            record.timeouts = 0
            raise
        finally:
            record.wanted_at = time.monotonic()
        if record.timeouts and not self._hinders(record, 1):
            for other in self._records.values():  # the whole line was out, so all start afresh
                other.timeouts = min(other.timeouts, 1)
        record.timeouts = 0
        record.fastest = min(record.fastest, time.monotonic() - start)
        return reply


class DemotingTransport(Transport):
    """A client with one request for each write, whose silent devices are demoted."""

    def __init__(self, timeout: float) -> None:
        self._demotion = AutoDemotion(timeout)

    async def forget_silences(self) -> None:
        await self._demotion.reset()

    async def write(self, values: Mapping[str, float]) -> list[Written]:
        outcomes = []
        for name, raw in values.items():
            try:
                outcomes.append(await self._write_one(name, raw))
            except RequestError as error:
                outcomes.append(error.written)
        return outcomes

    @abstractmethod
    async def _write_one(self, name: str, raw: float) -> Written:
        """May raise RequestError, which does not stop the writes after it."""
