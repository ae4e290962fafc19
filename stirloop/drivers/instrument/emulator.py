"""The simulated plant as a line instrument."""

from stirloop.base.errors import Problems
from stirloop.drivers.instrument.phrase import Phrase, to_text
from stirloop.drivers.instrument.profile import Profile
from stirloop.drivers.instrument.tag import InstrumentTag
from stirloop.drivers.interface import Outcome, Quality, Reading, bad
from stirloop.drivers.serial_line.server import SerialServer
from stirloop.drivers.server import Bind, ProcessImage
from stirloop.drivers.tags import Point

_GIVE_UP_ON_LINE_S = 10.0  # someone may be typing at a terminal
_ERROR = "ERROR"


class Emulator(SerialServer):
    """Knows the link's own queries and commands, and like most instruments ignores the rest."""

    def __init__(
        self,
        url: str,
        profile: Profile,
        points: list[Point[InstrumentTag]],
        image: ProcessImage,
        bind: Bind,
    ) -> None:
        super().__init__(url, profile, bind, _GIVE_UP_ON_LINE_S)
        self._profile = profile
        self._image = image
        self._commands = [(p, form) for p in points if (form := Phrase.command(p.tag, profile))]
        self._queries: dict[str, tuple[Point[InstrumentTag], Phrase]] = {}
        self._just_set: dict[str, tuple[Outcome, float]] = {}
        problems = Problems()
        for point in points:
            if query := Phrase.query(point.tag, profile):
                text = query.request.render().lower()
                first, _ = self._queries.setdefault(text, (point, query))
                if first.signal != point.signal:
                    problems.add(point.key, f"cannot be served with the same query as {first.key}")
        problems.raise_any()
        ending = profile.reply_terminator or profile.terminator
        self._ending = profile.terminator if profile.terminator.endswith(ending) else ending

    def take_request(self, heard: bytearray) -> bytes | None:
        line, terminator, _ = heard.partition(self._profile.terminator.encode("ascii"))
        if not terminator:
            return None
        del heard[: len(line) + len(terminator)]
        return bytes(line)

    async def answer(self, request: bytes) -> bytes:
        await self._image.begin_request()
        reply = "" if self._image.is_dropped else self._reply_to(to_text(request))
        return (reply + self._ending).encode("ascii", "replace") if reply else b""

    def _reply_to(self, line: str) -> str:
        if known := self._queries.get(line.lower()):
            return self._query(*known)
        for point, command in self._commands:
            if number := command.request.match(line):
                # A command without a value is a watchdog's, and each one is a beat.
                has_value = command.request.has_value
                raw = number.value if has_value else float(not self._image.read(point).value)
                return self._set(point, command, raw)
        return ""

    def _query(self, point: Point[InstrumentTag], query: Phrase) -> str:
        # The query that follows an unanswered set stands in for its acknowledgement.
        outcome, raw = self._just_set.pop(point.signal, (None, 0.0))
        if outcome is Outcome.UNKNOWN:
            return ""
        if outcome is Outcome.APPLIED and point.writable:
            return self._say(query, Reading(raw))
        return self._say(query, self._image.read(point))

    def _set(self, point: Point[InstrumentTag], command: Phrase, raw: float) -> str:
        outcome = self._image.write(point, raw)
        if not command.replies:
            self._just_set[point.signal] = outcome, raw
            return ""
        if outcome is Outcome.REFUSED:
            shows_value = command.replies[0].has_value
            return self._say(command, self._image.read(point) if shows_value else bad("refused"))
        return self._say(command, Reading(raw)) if outcome is Outcome.APPLIED else ""

    def _say(self, phrase: Phrase, reading: Reading) -> str:
        """What is not good, or does not fit, becomes a fault value or else an error line."""
        form = phrase.replies[0]
        faults = [fault for fault in self._profile.fault_values if form.has_value]
        for value in ([reading.value] if reading.quality is Quality.GOOD else []) + faults:
            try:
                return value if isinstance(value, str) else form.render(value, phrase.channel)
            except OverflowError:
                continue
        return _ERROR
