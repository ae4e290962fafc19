"""The keys of a serial:// link."""

from pathlib import Path
from typing import Self

from stirloop.base.durations import format_duration
from stirloop.base.errors import Problems, under
from stirloop.drivers.instrument.phrase import Phrase
from stirloop.drivers.instrument.profile import Profile, load_profile
from stirloop.drivers.instrument.tag import InstrumentTag
from stirloop.drivers.serial_line.settings import PSEUDO_TERMINAL, PortUrl, port_name
from stirloop.drivers.server import Bind, ProcessImage, Server
from stirloop.drivers.settings import LinkSettings
from stirloop.drivers.tags import Point, Role
from stirloop.drivers.transport import Transport

InstrumentPoint = Point[InstrumentTag]


class InstrumentLink(LinkSettings[InstrumentTag], Profile):
    """A laboratory instrument that speaks lines of text."""

    url: PortUrl
    profile: str | None = None
    """ika, julabo, huber or the path of a profile. The link's own keys override it."""

    @classmethod
    def parse(cls, data: object, folder: Path = Path()) -> Self:
        if isinstance(data, dict) and isinstance(name := data.get("profile"), str):
            with under("profile"):
                keys = load_profile(name, folder)
            if "terminator" in data:  # it stands for both directions, as without a profile
                keys.pop("reply_terminator", None)
            data = keys | data
        return super().parse(data, folder)

    def transport(self, points: list[InstrumentPoint]) -> Transport:
        from stirloop.drivers.instrument.client import InstrumentClient

        return InstrumentClient(port_name(self.url), self, points, self.timeout)

    def server(self, points: list[InstrumentPoint], image: ProcessImage, bind: Bind) -> Server:
        from stirloop.drivers.instrument.emulator import Emulator

        return Emulator(self.url, self, points, image, bind)

    def redirected(self, url: str) -> Self:
        return self.model_copy(update={"url": url, **PSEUDO_TERMINAL})

    def check(self, points: list[InstrumentPoint], problems: Problems) -> None:
        if (pause := max(self.pause, self.set_pause)) >= self.timeout:
            message = f"includes the pause of {format_duration(pause)}, so it must be longer"
            problems.add("timeout", message)
        commands: dict[str, str] = {}
        for point in points:
            _check_keys(point, problems)
            if query := Phrase.query(point.tag, self):
                self._check_phrase(point, "query", query, problems)
            if command := Phrase.command(point.tag, self):
                self._check_phrase(point, "command", command, problems)
                first = commands.setdefault(command.request.render(), point.key)
                if first != point.key:
                    problems.add(f"{point.key}.command", f"is also the command of {first}")

    def _check_phrase(
        self, point: InstrumentPoint, kind: str, phrase: Phrase, problems: Problems
    ) -> None:
        key = f"{point.key}.{kind}"
        if self.terminator.strip(" ") in phrase.request.render():
            problems.add(key, "holds the terminator, which would split it in two")
        if not phrase.channel and any(reply.has_channel for reply in phrase.replies):
            problems.add(
                key,
                f"has no channel for its reply to repeat (channel = '{self.channel}');"
                " correct it, or give the tag a reply form of its own",
            )
        is_signal = point.role in (Role.INPUT, Role.OUTPUT, Role.READBACK)
        is_hex = any(form.is_hex for form in (phrase.request, *phrase.replies))
        if is_signal and is_hex and "scale" not in point.tag.model_fields_set:
            message = "is required with hex values, such as 0.01 for hundredths of a degree"
            problems.add(f"{point.key}.scale", message)


def _check_keys(point: InstrumentPoint, problems: Problems) -> None:
    tag = point.tag
    query, command = f"{point.key}.query", f"{point.key}.command"
    if not point.writable:
        if tag.query is None:
            problems.add(query, 'is required, such as "IN_PV_1"')
        if tag.command:
            problems.add(command, "is for inputs and the heartbeat; nothing else is written")
    if point.role is Role.INPUT:
        if tag.command and "{value" not in tag.command:
            problems.add(command, 'needs a place for the value, as in "OUT_SP_1 {value:.1f}"')
        if tag.query is None and tag.readback is None:
            problems.add(point.key, "needs a query or a readback, to read the value in force")
