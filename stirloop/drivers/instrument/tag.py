"""An instrument's tag: the query that reads it and the command that sets it."""

from typing import Annotated

from pydantic import AfterValidator

from stirloop.drivers.instrument.profile import ReplyForms, SetReply
from stirloop.drivers.instrument.template import Template
from stirloop.drivers.tags import Tag


def _is_a_query(text: str) -> str:
    template = Template(text)
    if template.has_value or template.has_channel:
        raise ValueError("is sent as it stands and takes no field; a value goes in a command")
    return text


def _is_a_command(text: str) -> str:
    template = Template(text)
    if template.has_channel:
        raise ValueError("takes no {channel}; write the channel itself")
    if template.has_value and not template.format:
        raise ValueError("needs the digits that the instrument takes, as in {value:.1f}")
    return text


class InstrumentTag(Tag):
    query: Annotated[str, AfterValidator(_is_a_query)] | None = None
    """The request that reads it, such as "IN_PV_1"."""
    command: Annotated[str, AfterValidator(_is_a_command)] | None = None
    """The request that sets an input, such as "OUT_SP_1 {value:.1f}"."""
    reply: ReplyForms | None = None
    """In place of the link's."""
    set_reply: SetReply | None = None
    """In place of the link's."""

    def why_read_only(self) -> str:
        return "" if self.command else "it has no command"
