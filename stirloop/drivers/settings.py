"""What every link and tag has, whatever its protocol. A protocol adds its own keys."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, Any, Generic, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator

from stirloop.base import capacity
from stirloop.base.errors import Problems
from stirloop.base.settings import (
    Duration,
    NonNegative,
    Number,
    PositiveDuration,
    Range,
    Settings,
)
from stirloop.drivers.interface import permit_signal

if TYPE_CHECKING:
    from stirloop.drivers.server import Bind, ProcessImage, Server
    from stirloop.drivers.transport import Transport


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


class LinkSettings(Settings, Generic[TagT]):
    url: str
    timeout: PositiveDuration = 1.0
    """The deadline of each request, in wall time."""
    heartbeat: TagT | None = None
    """A counter that completed control cycles advance, for the plant's watchdog."""
    permit: TagT | None = None
    """The plant grants control while this is not zero."""
    plant_heartbeat: TagT | None = None
    """A counter that the plant advances. When it stops for `stale_after`, all readings are bad."""
    tags: dict[str, TagT] = {}

    @abstractmethod
    def transport(self, points: list[Point[TagT]]) -> "Transport":
        """The client. Import the protocol's library here, not at the top of the module."""

    def server(self, points: list[Point[TagT]], image: "ProcessImage", bind: "Bind") -> "Server":
        """The server that `stirloop serve` starts, if the protocol has one."""
        raise NotImplementedError

    def check(self, points: list[Point[TagT]], problems: Problems) -> None:
        """Add what is wrong with the points taken together, such as two at one address."""

    def redirected(self, url: str) -> Self:
        """These settings for a client of the private server at `url`."""
        return self.model_copy(update={"url": url})

    def points(
        self, link: str, inputs: Collection[str], manipulated: Collection[str] = ()
    ) -> list[Point[TagT]]:
        """Every address of the link named `link`.

        `inputs` tells inputs from outputs. Of the inputs, only the `manipulated` need be writable.
        """
        capacity.require_at_most(len(self.tags), capacity.TAGS, "tags", "tags")
        problems = Problems()
        points: list[Point[Any]] = []
        for name, tag in self.tags.items():
            key = f"tags.{name}"
            points.append(
                Point(name, name, Role.INPUT if name in inputs else Role.OUTPUT, tag, key)
            )
            if name in inputs and tag.readback:
                readback = f"{name}.readback"
                points.append(
                    Point(readback, name, Role.READBACK, tag.readback, f"tags.{readback}")
                )
        for name, role, special in (
            (f"{link}.heartbeat", Role.HEARTBEAT, self.heartbeat),
            (permit_signal(link), Role.PERMIT, self.permit),
            (f"{link}.plant_heartbeat", Role.PLANT_HEARTBEAT, self.plant_heartbeat),
        ):
            if special:
                points.append(Point(name, name, role, special, role.name.lower()))
        for point in points:
            _check_role(point, point.name in manipulated, problems)
        if self.plant_heartbeat and self.plant_heartbeat.stale_after is None:
            problems.add("plant_heartbeat", 'needs stale_after, such as stale_after = "5 s"')
        self.check(points, problems)
        problems.raise_any()
        return points


def _check_role(point: Point[Any], is_manipulated: bool, problems: Problems) -> None:
    role, tag = point.role, point.tag
    is_written = role is Role.HEARTBEAT or (role is Role.INPUT and is_manipulated)
    if is_written and (why := tag.why_read_only()):
        problems.add(point.key, f"has to be written, but {why}")
    if role is not Role.INPUT:
        what = f"{point.name} is an output" if role is Role.OUTPUT else "would have no effect here"
        for option in sorted({"readback", "deadband", "min_interval"} & tag.model_fields_set):
            problems.add(f"{point.key}.{option}", f"is for inputs, and {what}")
