"""What is said on the line about one point, with the profile and the tag taken together."""

import re
from dataclasses import dataclass

from stirloop.drivers.instrument.profile import Profile
from stirloop.drivers.instrument.tag import InstrumentTag
from stirloop.drivers.instrument.template import Number, Template
from stirloop.drivers.request_errors import WrongReplyError

_PADDING = b" \t\r\n\x11\x13"  # the last two are XON and XOFF


@dataclass(frozen=True)
class Phrase:
    """A query or a command, and the replies that it accepts."""

    request: Template
    replies: list[Template]
    channel: str
    profile: Profile

    @classmethod
    def query(cls, tag: InstrumentTag, profile: Profile) -> "Phrase | None":
        return cls._of(tag.query, tag.reply or profile.reply, profile) if tag.query else None

    @classmethod
    def command(cls, tag: InstrumentTag, profile: Profile) -> "Phrase | None":
        reply = profile.set_reply if tag.set_reply is None else tag.set_reply
        return cls._of(tag.command, [reply] if reply else [], profile) if tag.command else None

    @classmethod
    def _of(cls, text: str, forms: list[str], profile: Profile) -> "Phrase":
        request = Template(text)
        found = re.search(profile.channel, request.head)
        channel = (found[1] if found else "") or ""
        replies = [Template(form) for form in forms]
        usable = [reply for reply in replies if channel or not reply.has_channel]
        return cls(request, usable or replies, channel, profile)

    def encode(self, value: float = 0.0) -> bytes:
        return (self.request.render(value) + self.profile.terminator).encode("ascii")

    def parse(self, heard: bytes) -> Number | str | None:
        """The reply's number, or its text if it is a fault value. None until its terminator.

        Raises WrongReplyError unless exactly one line has come, in an accepted form.
        """
        terminator = self.profile.reply_terminator or self.profile.terminator
        *whole, rest = heard.split(terminator.encode("ascii"))
        lines = [text for line in whole if (text := to_text(line))]
        if not lines:
            return None
        if len(lines) > 1 or to_text(rest):
            raise WrongReplyError
        if lines[0] in self.profile.fault_values:
            return lines[0]
        for form in self.replies:
            if number := form.match(lines[0], self.channel):
                return lines[0] if number.value in self.profile.fault_values else number
        raise WrongReplyError


def to_text(line: bytes) -> str:
    return line.strip(_PADDING).decode("latin-1")
