"""The base of every settings class, its field types, and validation with readable errors."""

import copy
import math
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    WithJsonSchema,
)
from pydantic_core import ErrorDetails

from stirloop.base.durations import parse_duration
from stirloop.base.errors import MOST_PROBLEMS, InputError, Problem, unknown

_SALVAGE_ROUNDS = 3


def _refuse_nan(value: float) -> float:
    if math.isnan(value):
        raise ValueError("nan is not a limit; give a number, or inf or -inf for none")
    return value


def _refuse_zero(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be longer than zero")
    return seconds


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


def ordered_pair(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"lower limit {pair[0]:g} is not below upper limit {pair[1]:g}")
    return pair


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Limit = Annotated[float, Field(strict=True), AfterValidator(_refuse_nan)]
Range = Annotated[tuple[Limit, Limit], AfterValidator(ordered_pair)]
Count = Annotated[int, Field(strict=True, ge=0)]
Flag = Annotated[bool, Field(strict=True)]
Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    WithJsonSchema({"type": "string", "examples": ["10 s", "0.25 h"]}),
]
"""Written with a unit, held in seconds."""
PositiveDuration = Annotated[Duration, AfterValidator(_refuse_zero)]
RelativePath = Annotated[Path, AfterValidator(_beside_file)]
"""A path, taken relative to the file that names it."""


class Settings(BaseModel):
    """A table of a user's file. Unknown keys are refused, and a field's docstring is its help."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True
    )

    @classmethod
    def parse(cls, data: object, folder: Path = Path()) -> Self:
        """Validate `data`, raising one InputError that lists every problem by key."""
        try:
            return cls.model_validate(data, context={"folder": folder})
        except ValidationError as error:
            details = error.errors()[:MOST_PROBLEMS]
            raise InputError(_problem(cls, detail) for detail in details) from None

    @classmethod
    def salvage(cls, data: Mapping[str, Any], stand_ins: Mapping[str, Any] = {}) -> Self | None:
        """What is left of `data` without its wrong keys, so that the rest can be checked too."""
        data = copy.deepcopy(dict(data))
        for _ in range(_SALVAGE_ROUNDS):
            try:
                return cls.model_validate({**stand_ins, **data})
            except ValidationError as error:
                for detail in error.errors():
                    _drop(data, detail["loc"])
        return None


def _drop(table: dict[str, Any], place: Sequence[str | int]) -> None:
    if place and isinstance(key := place[0], str):
        if len(place) > 1 and isinstance(table.get(key), dict) and place[1] in table[key]:
            _drop(table[key], place[1:])
        else:
            table.pop(key, None)


def _problem(settings: type[Settings], detail: ErrorDetails) -> Problem:
    place = detail["loc"]
    # Entries of a list count from 1, as people count tables in a file.
    key = ".".join(str(part + 1) if isinstance(part, int) else part for part in place if part != "")
    kind = detail["type"]
    if kind == "extra_forbidden":
        message = unknown("key", str(place[-1]), _keys_at(settings, place[:-1]))
    elif kind == "missing":
        message = "is required"
    elif kind == "value_error":
        message = detail["msg"].removeprefix("Value error, ")
    elif kind in ("model_type", "dict_type"):
        message = "should be a table, such as { name = value }"
    else:
        wanted = detail["msg"].removeprefix("Input ").replace("valid tuple", "list")
        message = f"{wanted[0].lower()}{wanted[1:]}; got {repr(detail['input'])[:60]}"
    return Problem(message, key)


def _keys_at(annotation: Any, place: Sequence[str | int]) -> list[str]:
    """The keys of the settings class found by following `place` into `annotation`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        fields = {field.alias or name: field for name, field in annotation.model_fields.items()}
        if not place:
            return list(fields)
        field = fields.get(str(place[0]))
        return _keys_at(field.annotation, place[1:]) if field else []
    rest = place[1:] if typing.get_origin(annotation) in (dict, list, tuple, Mapping) else place
    return [key for inner in typing.get_args(annotation) for key in _keys_at(inner, rest)]
