"""The client of a line instrument."""

from functools import partial

from stirloop.drivers.demotion import DemotingTransport
from stirloop.drivers.instrument.phrase import Phrase
from stirloop.drivers.instrument.profile import Profile
from stirloop.drivers.instrument.tag import InstrumentTag
from stirloop.drivers.instrument.template import Number
from stirloop.drivers.interface import APPLIED, Outcome, Reading, Written, bad
from stirloop.drivers.request_errors import NoReplyError, RequestError
from stirloop.drivers.serial_line.client import Exchange, SerialLine
from stirloop.drivers.tags import Point


class InstrumentClient(DemotingTransport):
    def __init__(
        self, port: str, profile: Profile, points: list[Point[InstrumentTag]], timeout: float
    ) -> None:
        super().__init__(timeout)
        self._profile = profile
        self._timeout = timeout
        self._line = SerialLine(port, profile, timeout)
        self._queries = {p.name: query for p in points if (query := Phrase.query(p.tag, profile))}
        self._commands = {p.name: form for p in points if (form := Phrase.command(p.tag, profile))}
        self._readbacks = {p.signal: p.name for p in points if p.name != p.signal}

    async def connect(self) -> None:
        await self._line.open()

    async def close(self) -> None:
        await self._demotion.reset()
        await self._line.close()

    def quantise(self, name: str, raw: float) -> float:
        return self._commands[name].request.quantise(raw)

    async def read(self, names: tuple[str, ...]) -> list[Reading]:
        readings: dict[str, Reading] = {}
        has_waited = False
        for name in sorted(dict.fromkeys(names), key=self._demotion.timeouts):
            try:
                if has_waited and self._demotion.timeouts(name):
                    raise NoReplyError  # one time-out is enough; it comes earlier next time
                readings[name] = await self._read(name)
            except RequestError as error:
                has_waited = has_waited or isinstance(error, NoReplyError)
                readings[name] = bad(str(error))
        return [readings[name] for name in names]

    async def _read(self, name: str) -> Reading:
        if name not in self._queries:  # it is only written; its readback stands in for it
            readback = self._readbacks.get(name)
            return await self._read(readback) if readback else Reading(0.0)
        reply = await self._query(name)
        return bad(_fault(reply)) if isinstance(reply, str) else Reading(reply.value)

    async def _write_one(self, name: str, raw: float) -> Written:
        command = self._commands[name]
        sent = command.encode(raw)
        pause = max(self._profile.pause, self._profile.set_pause)
        if not command.replies:
            await self._line.exchange(
                Exchange(sent, partial(self._await_echo, sent), self._timeout, pause)
            )
            return await self._confirm(name, raw)
        parse = partial(self._parse, command, sent, False)
        reply = await self._line.exchange(Exchange(sent, parse, self._timeout, pause))
        if isinstance(reply, str):
            return Written(Outcome.UNKNOWN, _fault(reply))
        is_comparable = command.request.has_value and command.replies[0].has_value
        return _compare(reply, raw) if is_comparable else APPLIED

    async def _confirm(self, name: str, raw: float) -> Written:
        """An unanswered set counts only once the instrument has answered something after it."""
        queried = name if name in self._queries else self._readbacks.get(name)
        if queried is None:
            return APPLIED  # a heartbeat with no query
        try:
            reply = await self._query(queried)
        except RequestError as error:
            return Written(Outcome.UNKNOWN, f"sent, but not confirmed: {error}")
        if not (self._profile.confirm and queried == name):
            return APPLIED
        if isinstance(reply, str):
            return Written(Outcome.UNKNOWN, f"sent, but not confirmed: {_fault(reply)}")
        return _compare(reply, raw) if self._commands[name].request.has_value else APPLIED

    async def _query(self, name: str) -> Number | str:
        query = self._queries[name]
        sent, pause = query.encode(), self._profile.pause

        async def ask(reply_timeout: float) -> Number | str:
            parse = partial(self._parse, query, sent, True)
            return await self._line.exchange(Exchange(sent, parse, reply_timeout, pause))

        # An instrument ignores a query that it does not know, so each counts as a device.
        return await self._demotion.ask(name, ask, ask)

    def _await_echo(self, sent: bytes, heard: bytes) -> bool | None:
        return True if not self._line.echoes or sent in heard else None

    def _parse(
        self, phrase: Phrase, sent: bytes, is_query: bool, heard: bytes
    ) -> Number | str | None:
        # Once queries have come back without an echo, a repeated command is the instrument's.
        if is_query or self._line.echoes is not False:
            heard = self._line.after_echo(sent, heard)
        reply = phrase.parse(heard)
        if reply is not None and is_query:
            self._line.echoes = bool(self._line.echoes)
        return reply


def _fault(reply: str) -> str:
    return f"the instrument reports a fault value ({reply})"


def _compare(reply: Number, raw: float) -> Written:
    if reply.shows(raw):
        return APPLIED
    return Written(Outcome.REFUSED, "the instrument ignored or limited the value")
