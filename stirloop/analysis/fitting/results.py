"""What a fit found."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stirloop.analysis.fitting.records import Record
from stirloop.analysis.fitting.uncertainty import CONFIDENCE
from stirloop.analysis.fitting.unknowns import DEADTIME
from stirloop.base.arrays import Array
from stirloop.base.cells import Rows
from stirloop.models.model import Model

INTERVAL_NOTE = (
    "The intervals assume that the equations are right, the inputs exact and the model nearly "
    "linear within them. They are widened for residuals that are correlated in time."
)


@dataclass(frozen=True)
class Estimate:
    name: str
    value: float
    unit: str
    start: float
    source: str
    """What gave the value, such as "estimated" or "first reading"."""
    margin: float = math.nan
    """Half the confidence interval: NaN if there is none, infinite if the data say nothing."""

    @property
    def interval(self) -> tuple[float, float] | None:
        low, high = self.value - self.margin, self.value + self.margin
        return (low, high) if math.isfinite(self.margin) else None

    @property
    def interval_text(self) -> str:
        if self.interval:
            return "{:.5g} to {:.5g}".format(*self.interval)
        return "undetermined" if math.isinf(self.margin) else "on a bound"


@dataclass(frozen=True)
class Comparison:
    """A record beside the fitted model's response to its inputs."""

    record: Record
    use: str
    """ "fit" or "validation"."""
    initial: Sequence[Estimate]
    simulated: Mapping[str, Array]
    rmse: Mapping[str, float]


@dataclass(frozen=True)
class Fit:
    model: Model
    """With the fitted parameters."""
    estimates: Sequence[Estimate]
    """Parameters and deadtimes."""
    deadtime: Mapping[str, float]
    """Seconds, for each signal whose deadtime was set or estimated."""
    rmse: Mapping[str, float]
    """Over all fitted records."""
    comparisons: Sequence[Comparison]
    converged: bool
    warnings: Sequence[str]

    @property
    def parameters(self) -> dict[str, float]:
        return {e.name: e.value for e in self.estimates if not e.name.endswith(DEADTIME)}

    def summary(self) -> dict[str, Any]:
        def records(use: str) -> list[dict[str, Any]]:
            return [
                {
                    "file": item.record.name,
                    "rmse": item.rmse,
                    "initial": {state.name: state.value for state in item.initial},
                }
                for item in self.comparisons
                if item.use == use
            ]

        return {
            "parameters": self.parameters,
            "rmse": self.rmse,
            "deadtime_s": self.deadtime,
            "intervals": {item.name: item.interval for item in self.estimates},
            "records": records("fit"),
            "validation": records("validation"),
            "converged": self.converged,
            "warnings": self.warnings,
        }

    def tables(self) -> list[Rows]:
        estimates: Rows = (
            ("estimated", "value", f"{CONFIDENCE:.0%} interval", "unit", "started at"),
            [(e.name, e.value, e.interval_text, e.unit, e.start) for e in self.estimates],
        )
        errors: Rows = (
            ("record", "used for", "output", "RMSE", "unit"),
            [
                (item.record.name, item.use, name, rmse, self.model.unit_of(name))
                for item in self.comparisons
                for name, rmse in item.rmse.items()
            ],
        )
        states: Rows = (
            ("record", "state", "initial value", "unit", "source"),
            [
                (item.record.name, state.name, state.value, state.unit, state.source)
                for item in self.comparisons
                for state in item.initial
            ],
        )
        return [table for table in (estimates, errors, states) if table[1]]
