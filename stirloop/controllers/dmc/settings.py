"""The keys that linear and nonlinear DMC share."""

import math
from typing import Annotated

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


_Samples = Annotated[Count, Field(ge=1, le=capacity.HORIZON_SAMPLES)]
_OutputLimits = Annotated[
    Range, BeforeValidator(_as_pair, json_schema_input_type=dict[str, float] | tuple[float, float])
]


class DmcSettings(LawSettings):
    prediction_horizon: _Samples | None = None
    """In samples beyond the deadtime; by default three of the slowest time constant."""
    move_horizon: _Samples | None = None
    """In samples; by default 5, or the prediction horizon if that is shorter."""
    output_weights: dict[str, NonNegative] = {}
    """Squared in the cost; by default 1."""
    move_weights: dict[str, NonNegative] = {}
    """Squared in the cost; by default a tenth of the size of the input's weighted step response."""
    output_limits: dict[str, _OutputLimits] = {}
    """Soft limits on any output: { min, max }."""

    def limited_outputs(self) -> dict[str, tuple[float, float]]:
        return self.output_limits
