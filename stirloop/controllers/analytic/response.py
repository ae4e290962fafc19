"""The requested response, y + gamma_1 y' + ... + gamma_r y^(r) = setpoint, and its settings."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from stirloop.base.durations import format_duration
from stirloop.base.errors import InputError, Problems
from stirloop.base.settings import Duration, Positive, PositiveDuration
from stirloop.controllers.law import Design
from stirloop.controllers.settings import LawSettings

_EVERY_OUTPUT = ""


def _for_every_output(single: Any) -> BeforeValidator:
    return BeforeValidator(
        lambda value: value if isinstance(value, dict) else {_EVERY_OUTPUT: value},
        json_schema_input_type=single | dict[str, single],
    )


_Gammas = Annotated[list[Positive], Field(min_length=1)]


class ResponseSettings(LawSettings):
    gamma: Annotated[dict[str, _Gammas], _for_every_output(list[float])] | None = None
    """gamma_1 to gamma_r in the model's time unit: one list, or one for each output."""
    time_constant: Annotated[dict[str, PositiveDuration], _for_every_output(Duration)] | None = None
    """tau in the response 1 / (tau s + 1)^r: one, or one for each output."""

    @model_validator(mode="after")
    def _one_of_two(self) -> Self:
        if (self.gamma is None) == (self.time_constant is None):
            raise ValueError('give either gamma or time_constant, such as time_constant = "5 min"')
        return self

    @classmethod
    def retuned(cls, table: Mapping[str, Any], tuning: Mapping[str, Any]) -> dict[str, Any]:
        either = {"gamma", "time_constant"}
        replaced = either if either & tuning.keys() else set()
        return {key: value for key, value in table.items() if key not in replaced} | dict(tuning)

    def coefficients(self, design: Design, orders: list[int]) -> list[list[float]]:
        """gamma_1 to gamma_r for each controlled output, given its relative order r."""
        key = "gamma" if self.gamma else "time_constant"
        given: Mapping[str, Any] = self.gamma or self.time_constant or {}
        problems = Problems()
        problems.require_known(key, given.keys() - {_EVERY_OUTPUT}, design.controlled, "output")
        result = []
        for name, order in zip(design.controlled, orders, strict=True):
            with problems.under(key):
                entry = given.get(name, given.get(_EVERY_OUTPUT))
                result.append(_gammas(entry, name, order, design))
        problems.raise_any()
        return result


def _gammas(
    entry: list[float] | float | None, name: str, order: int, design: Design
) -> list[float]:
    if entry is None:
        raise InputError(f"has no entry for {name}")
    if isinstance(entry, list):
        gammas = entry
    else:
        tau = entry / design.model.seconds_per_unit
        gammas = [math.comb(order, power) * tau**power for power in range(1, order + 1)]
    if len(gammas) != order:
        raise InputError(
            f"has {len(gammas)} value(s), but the relative order of {name} is {order}; "
            f"give {order}, or a time_constant"
        )
    if np.roots([*gammas[::-1], 1]).real.max() >= 0:
        raise InputError("asks for an unstable response; a time_constant always gives a stable one")
    scale = gammas[-1] / ([1.0, *gammas])[-2] * design.model.seconds_per_unit
    if design.sample_time > scale / 4:
        design.warn(
            f"sample_time is long for the response asked of {name}, and the loop may ring or be "
            f"unstable; use about {format_duration(scale / 10)}, or a slower response"
        )
    return gammas


def drift_gain(design: Design, gamma: float) -> float:
    """Model error is learnt somewhat more slowly than the response, to keep the two apart."""
    return -math.expm1(-design.model_step / (2 * gamma))
