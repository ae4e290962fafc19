"""Options that several commands share, and parsers for their values."""

import math
from collections.abc import Iterable
from typing import Annotated

import typer

from stirloop.base.durations import parse_duration
from stirloop.base.errors import InputError

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")]
RunFile = Annotated[
    str, typer.Argument(metavar="FILE", help="A run file, or the name of a shipped one.")
]


def assignments(texts: Iterable[str] | None, option: str) -> dict[str, str]:
    """Repeated NAME=VALUE options as a table."""
    table = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{text!r} is not NAME=VALUE", option)
        if name in table:
            raise InputError(f"{name} is given twice", option)
        table[name] = value
    return table


def number(text: str, option: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        hint = "; use a decimal point" if "," in text else ""
        raise InputError(f"{text!r} is not a finite number{hint}", option)
    return value


def numbers(texts: Iterable[str] | None, option: str) -> dict[str, float]:
    return {name: number(text, option) for name, text in assignments(texts, option).items()}


def duration(text: str, option: str) -> float:
    """Seconds."""
    try:
        return parse_duration(text)
    except ValueError as error:
        raise InputError(str(error), option) from None
