"""Column names: their units, how they are compared, and which of them mean time."""

import re
import unicodedata
from collections.abc import Sequence

from stirloop.base.durations import SECONDS_PER
from stirloop.base.errors import InputError, unknown

_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_TIME_NAME = re.compile(
    r"((elapsed|run|process|test|sample|rel|relative|local|utc)[ _.]?)?"
    r"(time|elapsed|date|time[ _]?stamp|date[ _/&]*(and )?time|zeit|uhrzeit|zeitstempel|datum"
    r"|temps|heure|tiempo|fecha|hora|tijd|tid)([ _](elapsed|utc|local))?"
)
_UNIT_AFTER = re.compile(r"(.+?)(?: in |_in_| ?/ ?|, ?|[ _.])(\w+)")
_LONGEST_NAME = 300


def tidy(text: str) -> str:
    """The text without stray spaces, full-width forms or separate accents."""
    text = unicodedata.normalize("NFKC", text).replace("\0", " ").replace("\ufeff", "")
    return " ".join(text.split())


def split_unit(header: str) -> tuple[str, str]:
    """The name, and the unit in brackets at its end."""
    match = _BRACKETED.fullmatch(header) if len(header) < _LONGEST_NAME else None
    return (match[1].strip(), match[2].strip()) if match else (header, "")


def matching(name: str, headers: Sequence[str]) -> list[int]:
    """The columns that match best: exactly, then without their unit, then in any letter case."""
    name = tidy(name)
    bare = [split_unit(header)[0] for header in headers]
    for compare in (str, lambda text: text.casefold().replace(" ", "")):
        for choices in (headers, bare):
            wanted = compare(name)
            if found := [i for i, text in enumerate(choices) if text and compare(text) == wanted]:
                return found
    stem, unit = split_unit(name)
    # A unit that the file states differently is no match: it would be a different number.
    return [i for i in matching(stem, headers) if bare[i] == headers[i]] if stem and unit else []


def find(name: str, headers: Sequence[str]) -> int:
    found = matching(name, headers)
    if len(found) > 1:
        choices = " and ".join(f"{headers[i]!r} (column {i + 1})" for i in found[:10])
        raise InputError(f"{name!r} could be {choices}; give the exact name, or rename one")
    if not found:
        named = [header for header in headers if header]
        message = unknown("column", name, named)
        if message.endswith("?"):
            message += " The columns are " + ", ".join(named[:30])
        raise InputError(message)
    return found[0]


def split_time_unit(header: str) -> tuple[str, str]:
    """As `split_unit`, also for the forms time_s, Time/min, "time in h" and Minutes."""
    name, unit = split_unit(header)
    if unit or len(name) >= _LONGEST_NAME:
        return name, unit
    match = _UNIT_AFTER.fullmatch(name)
    if match and match[2].lower() in SECONDS_PER:
        return match[1], match[2]
    return name, name if len(name) > 2 and name.lower() in SECONDS_PER else ""


def means_time(header: str) -> bool:
    name, unit = split_time_unit(header)
    # A capital T is a temperature unless its unit says otherwise.
    return bool(_TIME_NAME.fullmatch(name.lower())) or (
        name.lower() == "t" and (unit.lower() in SECONDS_PER or (name == "t" and not unit))
    )
