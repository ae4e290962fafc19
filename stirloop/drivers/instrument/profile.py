"""A profile: how an instrument's line is set, and what its requests and replies look like."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from stirloop.base.document import Document
from stirloop.base.errors import InputError, unknown
from stirloop.base.settings import Duration, Flag, Number
from stirloop.drivers.instrument.template import Template
from stirloop.drivers.serial_line.settings import LineSettings

_SHIPPED = Path(__file__).with_name("profiles")


def _ends_a_line(terminator: str) -> str:
    if not re.fullmatch(r"[\x00-\x20\x7f!#$*;>]{1,4}", terminator) or not terminator.strip(" "):
        raise ValueError(
            f"{terminator[:20]!r} cannot end a line; write control characters in double quotes,"
            ' as in "\\r\\n"'
        )
    return terminator


def _finds_a_channel(pattern: str) -> str:
    try:
        if re.compile(pattern).groups == 1:
            return pattern
    except re.error as error:
        raise ValueError(f"is not a regular expression: {error}") from None
    raise ValueError("needs one group in parentheses, around the channel")


def _holds_a_value(text: str) -> str:
    if not Template(text).has_value:
        raise ValueError('needs a place for the number, as in "{value} {channel}"')
    return text


def _template_or_nothing(text: str) -> str:
    if text:
        Template(text)
    return text


def _as_list(forms: object) -> object:
    return [forms] if isinstance(forms, str) else forms


Terminator = Annotated[str, AfterValidator(_ends_a_line)]
ReplyForms = Annotated[
    list[Annotated[str, AfterValidator(_holds_a_value)]],
    Field(min_length=1),
    BeforeValidator(_as_list, json_schema_input_type=str | list[str]),
]
SetReply = Annotated[str, AfterValidator(_template_or_nothing)]


class Profile(LineSettings):
    terminator: Terminator = "\r\n"
    """Ends each request."""
    reply_terminator: Terminator | None = None
    """Ends each reply; by default the terminator."""
    reply: ReplyForms = ["{value}", "{value} {channel}"]
    """The form of a query's reply, or a list of forms."""
    set_reply: SetReply = ""
    """The form of a command's reply; empty if commands get none."""
    channel: Annotated[str, AfterValidator(_finds_a_channel)] = r"([0-9]+)[^0-9]*$"
    """A regular expression that finds, in a request, the {channel} that its reply repeats."""
    fault_values: list[Number | str] = []
    """Raw numbers, or whole replies, by which the instrument says that it has no value."""
    confirm: Flag = False
    """Read an unanswered set back with the tag's query, and compare."""
    pause: Duration = 0.0
    """Idle time after each reply."""
    set_pause: Duration = 0.0
    """Idle time after each command."""


def load_profile(name: str, folder: Path) -> dict[str, Any]:
    """The checked keys of a shipped profile, or of the file at this path relative to `folder`."""
    shipped = {path.stem: path for path in sorted(_SHIPPED.glob("*.toml"))}
    path = shipped.get(name) or folder / name.replace("\\", "/")
    if not path.suffix and not path.is_file():
        raise InputError(unknown("profile", name, shipped))
    if not path.exists():
        raise InputError(f"there is no profile file {path}")
    document = Document.read(path)
    with document.locating():
        Profile.parse(document.data)
    return document.data
