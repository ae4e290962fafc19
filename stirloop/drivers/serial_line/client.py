"""Requests and replies over a serial line, one at a time, in a thread of the line's own."""

import asyncio
import math
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, TypeVar

from stirloop.drivers.request_errors import (
    LineBusyError,
    NoReplyError,
    RequestError,
    WrongReplyError,
)
from stirloop.drivers.serial_line.port import POLL_S, SerialPort
from stirloop.drivers.serial_line.settings import LineSettings
from stirloop.drivers.transport import LinkError

T = TypeVar("T")

_LONGEST_REPLY = 2048
# What may trail a reply: the rest of a line end, flow control, or a glitch as a driver turns off.
_IDLE_BYTES = b" \r\n\x11\x13\x00\xff"


@dataclass
class Exchange(Generic[T]):
    request: bytes
    parse: Callable[[bytes], T | None]
    """The reply in all that has been heard, or None so far. It may raise WrongReplyError."""
    reply_timeout: float
    """Seconds to wait for the reply. A request that was last answered late gets the timeout."""
    pause: float = 0.0
    """Seconds that the line stays idle afterwards."""
    device: Hashable = None
    """Replies of different devices can be told apart."""
    is_sent: bool = False
    is_abandoned: bool = False


class SerialLine:
    """A reply on a serial line does not say which request it answers, so order is everything.

    A request that has been sent is seen through even if its caller has gone. After a missing,
    wrong or unasked reply nothing is sent until the line has been silent for the quiet time.
    """

    def __init__(self, name: str, line: LineSettings, timeout: float) -> None:
        self.echoes: bool | None = None
        """Whether the adapter hears what it sends; None until a reply has shown that."""
        self._name = name
        self._line = line
        self._timeout = timeout
        self._quiet_time = line.quiet_time or timeout / 2
        self._worker: ThreadPoolExecutor | None = None
        self._port: SerialPort | None = None
        self._idle_until = -math.inf  # by perf_counter: monotonic ticks every 16 ms on Windows
        self._replies_owed: set[Hashable] = set()
        self._unanswered: bytes | None = None
        self._answered_late: set[bytes] = set()

    async def open(self) -> None:
        self.echoes = self._line.echo or None  # it may be another adapter now
        self._worker = worker = ThreadPoolExecutor(1, "stirloop-serial")
        opening = worker.submit(self._open)
        if not await _finishes(opening, max(self._timeout, 2.0)):
            raise LinkError(f"cannot open {self._name}: the port does not respond")
        opening.result()

    async def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker:
            closing = worker.submit(self._close)
            worker.shutdown(wait=False)
            await _finishes(closing, max(self._timeout, 2.0))

    async def exchange(self, exchange: Exchange[T]) -> T:
        """Ends within the timeout, waiting for the line included. Raises RequestError."""
        if self._worker is None:
            raise LinkError("the port is closed")
        job = self._worker.submit(self._perform, exchange)
        try:
            await _finishes(job, self._timeout)
        finally:
            exchange.is_abandoned = True
        if job.done():
            return job.result()
        raise NoReplyError if exchange.is_sent else LineBusyError

    def after_echo(self, sent: bytes, heard: bytes) -> bytes:
        """What was heard after the echo of `sent`. Empty while an echo is still due."""
        _, echo, rest = heard.partition(sent)
        if echo:
            self.echoes = True
            return rest
        return b"" if self.echoes else heard

    def _open(self) -> None:
        self._port = SerialPort(self._name, self._line, self._timeout)

    def _close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def _perform(self, exchange: Exchange[T]) -> T:
        port = self._port
        if port is None:
            raise LinkError("the port is closed")
        self._await_silence(port, exchange)
        # Set before the check, so a caller that gives up now never takes it for unsent.
        exchange.is_sent = True
        if exchange.is_abandoned:
            raise LineBusyError
        try:
            if not port.write(exchange.request):
                raise NoReplyError
            reply = self._await_reply(port, exchange)
        except (RequestError, LinkError):
            port.drop_unsent()
            self._unanswered = exchange.request
            self._replies_owed.add(exchange.device)
            self._stay_idle(max(self._quiet_time, exchange.pause))
            raise
        self._unanswered = None
        self._stay_idle(exchange.pause)
        return reply

    def _await_silence(self, port: SerialPort, exchange: Exchange[T]) -> None:
        while not exchange.is_abandoned:
            if self._read(port, wait=False).strip(_IDLE_BYTES):
                self._replies_owed.add(exchange.device)
                if self._unanswered:
                    self._answered_late.add(self._unanswered)
                self._stay_idle(self._quiet_time)
            remaining = self._idle_until - time.perf_counter()
            if remaining <= 0:
                return
            time.sleep(min(remaining, POLL_S))
        raise LineBusyError

    def _await_reply(self, port: SerialPort, exchange: Exchange[T]) -> T:
        # Giving up early on a slow device would hand its reply to the next request.
        reply_timeout = (
            self._timeout if exchange.request in self._answered_late else exchange.reply_timeout
        )
        self._answered_late.discard(exchange.request)
        heard, deadline = b"", time.perf_counter() + reply_timeout
        while (reply := exchange.parse(heard)) is None:
            if len(heard) > _LONGEST_REPLY:
                raise WrongReplyError
            if time.perf_counter() >= deadline:
                raise NoReplyError
            heard += self._read(port)
        if not heard and exchange.pause:
            # The port has taken the request, but has yet to send it.
            self._stay_idle(len(exchange.request) * self._line.character_time + exchange.pause)
        if heard and exchange.device in self._replies_owed:
            # If this was the reply still owed from before, the real one follows it closely.
            deadline = time.perf_counter() + self._quiet_time / 4
            while time.perf_counter() < deadline:
                if self._read(port).strip(_IDLE_BYTES):
                    raise WrongReplyError
            self._replies_owed.discard(exchange.device)
        return reply

    def _read(self, port: SerialPort, wait: bool = True) -> bytes:
        if self._worker is None:
            raise LinkError("the port is closed")
        return port.read(wait)

    def _stay_idle(self, seconds: float) -> None:
        self._idle_until = max(self._idle_until, time.perf_counter() + seconds)


async def _finishes(job: Future[T], timeout: float) -> bool:
    """Wait for the job without ever cancelling it."""
    waiter = asyncio.wrap_future(job)
    waiter.add_done_callback(lambda done: done.exception())  # it is raised from `job`, if at all
    await asyncio.wait([waiter], timeout=timeout)
    return job.done()
