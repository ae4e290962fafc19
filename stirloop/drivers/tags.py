"""The keys of a tag that every protocol has, and the part that a tag plays on its link."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Annotated, Generic, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator

from stirloop.base.settings import Duration, NonNegative, Number, PositiveDuration, Range, Settings


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("cannot be 0; value = raw * scale + offset")
    return scale


def _milliamps_if_true(namur: object) -> object:
    return (4.0, 20.0) if namur is True else None if namur is False else namur


class Tag(Settings):
    scale: Annotated[Number, AfterValidator(_not_zero)] = 1.0
    """value = raw * scale + offset."""
    offset: Number = 0.0
    valid: Range | None = None
    """A value outside [low, high] is bad."""
    namur: Annotated[
        Range | None,
        BeforeValidator(_milliamps_if_true, json_schema_input_type=bool | tuple[float, float]),
    ] = None
    """The raw values at 4 and 20 mA, or true if raw is in mA, to judge quality by NAMUR NE 43."""
    stale_after: PositiveDuration | None = None
    """A value that has not changed for this long, in process time, is bad."""
    deadband: NonNegative = 0.0
    """An input is not written again until it has moved this far."""
    min_interval: Duration = 0.0
    """The least process time between writes of an input."""
    readback: Self | None = None
    """Where to read what the actuator really does."""

    def to_value(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def to_raw(self, value: float) -> float:
        return (value - self.offset) / self.scale

    def why_read_only(self) -> str:
        """Why it cannot be written, if its own keys show that."""
        return ""


TagT = TypeVar("TagT", bound=Tag)


class Role(Enum):
    OUTPUT = auto()
    INPUT = auto()
    READBACK = auto()
    HEARTBEAT = auto()
    PERMIT = auto()
    PLANT_HEARTBEAT = auto()


@dataclass(frozen=True)
class Point(Generic[TagT]):
    """One address on a link."""

    name: str
    """Unique in the run: "T", "F", "F.readback", "plc.heartbeat"."""
    signal: str
    role: Role
    tag: TagT
    key: str
    """Its key below the link's table, for messages: "tags.F.readback"."""

    @property
    def writable(self) -> bool:
        return self.role in (Role.INPUT, Role.HEARTBEAT)
