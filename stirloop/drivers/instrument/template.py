"""One line of an instrument's protocol, with places for a number and a channel.

A template is never given to str.format, so it can reach nothing but those two.
"""

import math
import re
from decimal import Decimal
from typing import NamedTuple

_LONGEST_LINE, _LONGEST_NUMBER = 200, 32
_TOKEN = re.compile(r"\{\{|\}\}|\{[^{}]*\}|.")
_VALUE = re.compile(
    r"\{value(?::(\+?(?:0?[1-9][0-9]?)?(?:(?:\.[0-9]{1,2})?[feEg]|d)|0[1-8][xX]))?\}"
)
_DECIMAL = r"[-+]?(?:[0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:[eE][-+]?[0-9]{1,3})?"
_UNFORMATTED = "#.12g"


class Number(NamedTuple):
    value: float
    resolution: float
    """The worth of its last digit."""

    def shows(self, value: float) -> bool:
        """Whether this is `value`, as far as its digits go."""
        return abs(self.value - value) <= self.resolution / 2 + 1e-12 * abs(value)


class Template:
    """A brace that closes no field stands for itself, and so does a doubled one."""

    def __init__(self, text: str) -> None:
        """Raises ValueError, with a message for the user."""
        if not (text.strip() and text.isascii() and text.isprintable()):
            raise ValueError("should be one line of printable ASCII; the link adds the terminator")
        if len(text) > _LONGEST_LINE:
            raise ValueError(f"is longer than {_LONGEST_LINE} characters")
        self.format = ""
        self.has_value = False
        self._tokens: list[str] = []
        for token in _TOKEN.findall(text.strip()):
            if (field := _VALUE.fullmatch(token)) and not self.has_value:
                self.has_value, self.format, token = True, field[1] or "", "{value}"
            elif token in ("{{", "}}"):
                token = token[0]
            elif len(token) > 1 and token != "{channel}":
                raise ValueError(
                    f"cannot hold {token}; the value goes in once, with a numeric format such as"
                    " {value:.1f}, {value:d} or {value:04X}"
                )
            self._tokens.append(token)
        if "{value" in "".join(token for token in self._tokens if len(token) == 1):
            raise ValueError("has a {value that is not a field; write it as in {value:.1f}")
        self.has_channel = "{channel}" in self._tokens
        self.is_hex = self.format.endswith(("x", "X"))
        padding = re.match(r"\+?0([0-9]+)", self.format)
        self._width = int(padding[1]) if padding else 0

    @property
    def head(self) -> str:
        """The text before the value."""
        end = self._tokens.index("{value}") if self.has_value else None
        return "".join(self._tokens[:end])

    def render(self, value: float = 0.0, channel: str = "") -> str:
        """Raises OverflowError if the format cannot hold the value."""
        fields = {"{value}": self._write(value) if self.has_value else "", "{channel}": channel}
        return "".join(fields.get(token, token) for token in self._tokens)

    def quantise(self, value: float) -> float:
        return self._read(self._write(value)).value if self.has_value else value

    def match(self, line: str, channel: str = "") -> Number | None:
        """The number, if the whole line has this form; NaN if the form has no place for one."""
        number = f"([0-9A-Fa-f]{{{self._width}}})" if self.is_hex else f" *+({_DECIMAL})"
        fields = {"{value}": number, "{channel}": re.escape(channel)}
        pattern = "".join(fields.get(token, re.escape(token)) for token in self._tokens)
        pattern = re.sub(r"(\\ )+", " ++", pattern)  # instruments pad with blanks
        found = re.fullmatch(pattern, line.strip(" "), re.ASCII | re.IGNORECASE)
        if found is None:
            return None
        if not self.has_value:
            return Number(math.nan, math.nan)
        parsed = self._read(found[1])
        return parsed if math.isfinite(parsed.value) else None

    def _write(self, value: float) -> str:
        if math.isfinite(value):
            if self.is_hex:  # two's complement
                count = 16**self._width
                if -count // 2 <= round(value) < count // 2:
                    return format(round(value) % count, self.format)
            else:
                rounded = round(value) if self.format.endswith("d") else value
                text = format(rounded, self.format or _UNFORMATTED)
                if float(text) == 0:  # not "-0.0"
                    text = format(0, self.format or _UNFORMATTED)
                if len(text) <= (self._width or _LONGEST_NUMBER) and math.isfinite(float(text)):
                    return text
        raise OverflowError(f"the value does not fit the format {{value:{self.format}}}")

    def _read(self, text: str) -> Number:
        if self.is_hex:
            count, number = 16**self._width, int(text, 16)
            return Number(float(number - count if number >= count // 2 else number), 1.0)
        return Number(float(text), float(f"1e{Decimal(text).as_tuple().exponent}"))
