"""The keys that linear and nonlinear DMC share."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from stirloop.base import capacity
from stirloop.base.settings import Count, NonNegative, Range
from stirloop.controllers.settings import LawSettings


def _as_pair(limits: object) -> object:
    if not isinstance(limits, dict):
        return limits
    if not limits or limits.keys() - {"min", "max"}:
        raise ValueError("give min, max or both, such as { max = 360 }")
    return limits.get("min", -math.inf), limits.get("max", math.inf)


_MOVE_KEYS = {"move_horizon", "move_blocks"}
_Samples = Annotated[Count, Field(ge=1, le=capacity.HORIZON_SAMPLES)]
_OutputLimits = Annotated[
    Range, BeforeValidator(_as_pair, json_schema_input_type=dict[str, float] | tuple[float, float])
]


class DmcSettings(LawSettings):
    prediction_horizon: _Samples | None = None
    """In samples beyond the deadtime; by default three of the slowest time constant."""
    move_horizon: _Samples | None = None
    """This many moves, one at each sample. The last is held."""
    move_blocks: Annotated[list[_Samples], Field(max_length=capacity.HORIZON_SAMPLES)] = []
    """Or the length of each move, in samples. By default about ten, of growing length."""
    output_weights: dict[str, NonNegative] = {}
    """Squared in the cost; by default 1."""
    move_weights: dict[str, NonNegative] = {}
    """Squared in the cost; by default a tenth of the size of the input's weighted step response."""
    output_limits: dict[str, _OutputLimits] = {}
    """Limits on any output, which come before the setpoints: { min, max }."""

    @property
    def planned_samples(self) -> int:
        """How long the horizon must be for the moves that were asked for."""
        return self.move_horizon or sum(self.move_blocks)

    @classmethod
    def retuned(cls, table: Mapping[str, Any], tuning: Mapping[str, Any]) -> dict[str, Any]:
        """Either way to give the moves replaces the other."""
        replaced = _MOVE_KEYS if tuning.keys() & _MOVE_KEYS else ()
        return {key: value for key, value in table.items() if key not in replaced} | dict(tuning)

    def limited_outputs(self) -> dict[str, tuple[float, float]]:
        return self.output_limits
