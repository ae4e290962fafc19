"""The [sweep] table of a run file, and its form on the command line."""

import math
import re
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from stirloop.base.capacity import SWEEP_CASES
from stirloop.base.durations import parse_duration
from stirloop.base.errors import InputError
from stirloop.base.settings import Count, Flag, Settings


class Span(Settings):
    """A range of numbers or of durations."""

    start: Any = Field(alias="from")
    to: Any
    steps: Annotated[Count, Field(ge=2, le=SWEEP_CASES)] = 3
    """Values in a grid, with both ends. A random sample takes any value between the ends."""
    log: Flag = False
    """Even in the logarithm, for a range over decades."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        low, high = self._ends()
        if not low < high:
            raise ValueError(f"from ({self.start}) must be below to ({self.to})")
        if self.log and low <= 0:
            raise ValueError("log needs both ends above zero")
        return self

    def at(self, share: float) -> float | str:
        """The value this share of the way along, in no more digits than the range needs."""
        low, high = self._ends()
        value = low ** (1 - share) * high**share if self.log else low * (1 - share) + high * share
        if 0 < share < 1:
            resolution = min(high - low, value) if self.log else high - low
            value = round(value, 5 - math.floor(math.log10(resolution)))
        if isinstance(self.start, str):
            return f"{value:.12g} s"
        return int(value) if value.is_integer() and abs(value) < 1e15 else value

    def grid(self) -> list[float | str]:
        return [self.at(share) for share in np.linspace(0, 1, self.steps).tolist()]

    def _ends(self) -> tuple[float, float]:
        ends = self.start, self.to
        if any(isinstance(end, str) for end in ends):
            return parse_duration(self.start), parse_duration(self.to)
        if any(type(end) not in (int, float) for end in ends) or not math.isfinite(
            self.to - self.start
        ):
            raise ValueError("from and to must be two finite numbers, or two durations")
        return float(self.start), float(self.to)


class SweepSettings(Settings):
    samples: Annotated[Count, Field(ge=1, le=SWEEP_CASES)] | None = None
    """The size of a random sample; by default the whole grid is run."""
    seed: Count = 0
    vary: dict[str, Any] = {}
    """A key of the run file = a list of values, or { from, to }."""
    variants: dict[str, dict[str, Any]] = {}
    """Named sets of keys that change together, such as a law and its tuning."""


Values = list[Any] | Span


def parse_values(given: object) -> Values:
    if isinstance(given, dict):
        return Span.parse(given)
    if not isinstance(given, list) or not given:
        raise InputError("should be a list such as [1, 2, 5], or { from = 1, to = 5 }")
    return given


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """By dotted key, so that it makes no difference whether a file quotes them."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not {"from", "to"} & value.keys():
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def from_command_line(text: str) -> Any:
    """A,B,C or FROM..TO or FROM..TO:STEPS or a value of [sweep.vary], as that value."""
    if text.startswith(("[", "{")):
        if isinstance(value := _value(text), str):
            raise InputError(f"{text!r} is not a TOML list or table")
        return value
    if span := re.fullmatch(r"([-+.\d][^,/]*?)\.\.([^,:/]+)(?::(.+))?", text):
        parts = zip(("from", "to", "steps"), span.groups(), strict=True)
        return {key: _value(part) for key, part in parts if part}
    return [_value(part) for part in text.split(",")]


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # such as .5, which TOML refuses
    except ValueError:
        return text.strip()
