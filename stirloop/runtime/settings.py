"""The tables of a run file."""

import functools
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, cast

from pydantic import BeforeValidator, Field, create_model, model_validator

from stirloop.base.errors import InputError, under
from stirloop.base.settings import (
    Count,
    Duration,
    Flag,
    NonNegative,
    Number,
    Positive,
    PositiveDuration,
    Settings,
)
from stirloop.controllers.registry import LAWS
from stirloop.controllers.setpoints import Setpoint
from stirloop.controllers.settings import ControllerSettings, LimitSettings
from stirloop.plants.settings import PlantEvent, PlantSettings

RequestedMode = Literal["advisory", "manual", "auto"]


def parse_speed(speed: object) -> float:
    """Process seconds per wall second; infinite for "max"."""
    if speed == "max":
        return math.inf
    if isinstance(speed, bool) or not isinstance(speed, int | float) or not 0 < speed < math.inf:
        raise ValueError(f'{repr(speed)[:40]} is not a speed; give a number above 0, or "max"')
    return float(speed)


Speed = Annotated[
    float, BeforeValidator(parse_speed, json_schema_input_type=float | Literal["max"])
]


class FaultPolicy(Settings):
    ride_through: Count = 3
    """Samples in a row with a bad reading, a failed write or no move, before the loop gives up."""
    latch: Flag = True
    """Stay in fault until told to resume. A trip always does."""
    trip: Annotated[
        list[str],
        BeforeValidator(
            lambda value: [value] if isinstance(value, str) else value,
            json_schema_input_type=str | list[str],
        ),
    ] = []
    """Conditions, such as "T > 360", that put the loop in fault at once."""
    model_error: dict[str, Positive] = {}
    """How far each measured output may be from the model's."""
    overruns: Count = 10
    """Ticks in a row that each miss the next slot, before the loop gives up."""
    readback: Literal["alarm", "fault"] = "alarm"
    """The response to an actuator that does not follow its command."""
    accept_uncertain: Flag = False
    """Use readings of uncertain quality."""


class LoopSettings(ControllerSettings):
    mode: RequestedMode | None = None
    """By default auto in simulation, and advisory over links."""
    manual: dict[str, Number] = {}
    """The inputs' values in manual; by default they stay where they are."""
    time_budget: PositiveDuration | None = None
    """Wall time after which an iterating law must answer; by default 80% of a sample."""
    faults: FaultPolicy = FaultPolicy()
    fallback: dict[str, Any] | None = None
    """A second law, with its keys, that takes over if the first one fails."""


class Change(Settings):
    """What can be changed in a running loop."""

    setpoint: dict[str, Setpoint] = {}
    """The times of its points count from the change."""
    mode: RequestedMode | None = None
    """Asking for a mode also resumes from a fault."""
    manual: dict[str, Number] = {}
    limits: dict[str, LimitSettings] = {}
    tuning: dict[str, Any] = {}
    """New values for the law's own keys."""


class Event(Change, PlantEvent):
    loop: str | None = None
    """May be left out if there is one loop, or if the event's signals belong to one."""

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.model_fields_set - {"at", "loop"}:
            keys = [key for key in type(self).model_fields if key not in ("at", "loop")]
            raise ValueError(f"changes nothing; give one of {', '.join(keys)}")
        return self


class Expectation(Settings):
    """A pass or fail condition on the run. All its parts must hold."""

    name: str = ""
    loop: str | None = None
    signal: str | None = None
    """A recorded column, such as "T", "T.true" or "F"."""
    start: Duration = 0.0
    end: Duration = math.inf
    min: Number | None = None
    max: Number | None = None
    band: NonNegative | None = None
    """The largest distance from the setpoint, from `settling_time` after `start` on."""
    settling_time: Duration | None = None
    max_iae: NonNegative | None = None
    """In the signal's unit times the model's time unit."""
    max_missed_ticks: Count | None = None
    mode: Literal["advisory", "manual", "auto", "fault"] | None = None
    """The loop's mode throughout."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        on_signal = {"min", "max", "band", "max_iae"} & self.model_fields_set
        if self.settling_time is not None and self.band is None:
            raise ValueError("settling_time needs a band, the distance from the setpoint")
        if not on_signal and self.max_missed_ticks is None and self.mode is None:
            raise ValueError(
                "tests nothing; give min, max, band, max_iae, max_missed_ticks or mode"
            )
        if bool(on_signal) != (self.signal is not None):
            raise ValueError("min, max, band and max_iae go together with a signal")
        if self.start > self.end:
            raise ValueError("start is after end")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"lower limit {self.min:g} is above upper limit {self.max:g}")
        return self


class RealtimeSettings(Settings):
    priority: Annotated[Count, Field(ge=1, le=99)] | None = None
    """Run under SCHED_FIFO at this priority."""
    cpus: list[Count] = []
    lock_memory: Flag = False


class RunSettings(Settings):
    """A run: a model, its loops, and the links to a plant."""

    description: str = ""
    model: str | None = None
    """A built-in name, or a path relative to this file."""
    duration: PositiveDuration = math.inf
    stop_when: str | None = None
    """A condition on signals, such as "X >= 0.85"."""
    speed: Speed | None = None
    """Process seconds per wall second, or "max"."""
    resume_within: PositiveDuration | None = None
    """How old a saved state may be for --resume; by default ten samples, or a minute if longer."""
    stop_within: PositiveDuration = 20.0
    """The most wall time that a stop may spend on sending and confirming the safe values."""
    realtime: RealtimeSettings = RealtimeSettings()
    plant: PlantSettings = PlantSettings()
    loops: dict[str, dict[str, Any]] = {}
    links: dict[str, dict[str, Any]] = {}
    events: list[Event] = []
    expect: list[Expectation] = []
    sweep: dict[str, Any] = {}
    """What `stirloop sweep` varies. A run ignores it."""


@functools.cache
def loop_settings_class(law: str) -> type[LoopSettings]:
    """A loop's table has the keys of every loop and those of its law."""
    name = law.title().replace("_", "") + "Loop"
    bases: Any = LoopSettings, LAWS.get(law).Settings
    return cast(type[LoopSettings], create_model(name, __base__=bases))


def parse_loop(table: Mapping[str, Any]) -> LoopSettings:
    law = table.get("law")
    if not isinstance(law, str):
        near = next((key for key in table if key.casefold() == "law" and key != "law"), None)
        hint = f" (not {near!r})" if near else ""
        raise InputError(f"is required{hint}; choose from {', '.join(LAWS.names())}", "law")
    with under("law"):
        settings = loop_settings_class(law)
    return settings.parse(table)
