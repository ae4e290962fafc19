"""A TOML file as read, able to say on which line a problem lies."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import tomlkit

from stirloop.base import capacity
from stirloop.base.errors import InputError
from stirloop.base.files import read_text

_HINTS = (
    (r"[\u201c\u201d\u2018\u2019\u201e]", 'curly quotes are not TOML; use straight ones (")'),
    (r"[\u00a0\u202f\u200b]", "the line has a no-break space; use an ordinary one"),
    (r"[\u2212\u2013]", "the line has a typographic dash; use the minus sign (-)"),
    (r"=\s*[-+]?\d+,\d", "numbers take a decimal point, not a comma"),
    (r"=\s*[-+]?[\d.]+\s*[a-df-zA-DF-Z]", 'a duration needs quotes, as in "10 s"'),
    (r"=\s*[-+]?(\.\d|\d+\.(\D|$))", "a number needs a digit on both sides of its point"),
    (r'"[^"]*\\', "write a backslash as / or put the text in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[A-Za-z(]", 'text and expressions need quotes, as in "text"'),
)


@dataclass(frozen=True)
class Document:
    """The text of a model or run file and the tables in it."""

    name: str
    text: str
    data: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Document":
        return cls.parse(read_text(path, capacity.SETTINGS_FILE_CHARACTERS), str(path))

    @classmethod
    def parse(cls, text: str, name: str) -> "Document":
        try:
            return cls(name, text, tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            raise _syntax_error(str(error), text, name) from None
        except (RecursionError, ValueError):
            raise InputError("has values nested too deeply or too long", file=name) from None

    @classmethod
    def of(cls, data: Mapping[str, Any], name: str) -> "Document":
        """The document that a file with these tables would give."""
        try:
            return cls.parse(tomlkit.dumps(_as_toml(data)), name)
        except (TypeError, tomlkit.exceptions.TOMLKitError) as error:
            message = f"holds a value that a file could not: {error}"
            raise InputError(message, file=name) from None

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Add this file's name and the line to the problems that the block raises."""
        try:
            yield
        except InputError as error:
            raise InputError(
                problem
                if problem.file
                else replace(problem, file=self.name, line=self._line_of(problem.key))
                for problem in error.problems
            ) from None

    def _line_of(self, key: str) -> int | None:
        while key and key not in self._lines:
            key = key.rpartition(".")[0]
        return self._lines.get(key)

    @cached_property
    def _lines(self) -> dict[str, int]:
        lines: dict[str, int] = {}
        repeats: Counter[str] = Counter()
        table = ""
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.match(r"\s*(\[\[?)([^\[\],=]+)\]", line):
                key = table = _bare(header[2])
                if header[1] == "[[":
                    repeats[table] += 1
                    key = table = f"{table}.{repeats[table]}"
            elif "=" in line and not line.lstrip().startswith("#"):
                key = f"{table}.{_bare(line.partition('=')[0])}".lstrip(".")
            else:
                continue
            lines.setdefault(key, number)
        return lines


def _bare(key: str) -> str:
    return ".".join(part.strip().strip("\"'") for part in key.split("."))


def _as_toml(value: Any) -> Any:
    """Python's and numpy's containers and numbers as the types that TOML has."""
    if isinstance(value, Mapping):
        return {key: _as_toml(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_as_toml(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _syntax_error(message: str, text: str, name: str) -> InputError:
    lines = text.split("\n")
    place = re.search(r"at line (\d+)", message)
    number = int(place[1]) if place else len(lines)
    line = lines[number - 1].partition("#")[0][:1000]
    hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), None)
    if "overwrite" in message or "twice" in message:
        hint = "this key or table is already given above"
    cause = hint or message.partition(" (at ")[0]
    return InputError(f"not valid TOML: {cause}", file=name, line=number)
