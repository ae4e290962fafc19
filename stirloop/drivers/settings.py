"""The keys of a link that every protocol has. A protocol adds its own."""

from abc import abstractmethod
from collections.abc import Collection
from typing import Any, Generic, Self

from stirloop.base import capacity
from stirloop.base.errors import Problems
from stirloop.base.settings import PositiveDuration, Settings
from stirloop.drivers.interface import permit_signal
from stirloop.drivers.server import Bind, ProcessImage, Server
from stirloop.drivers.tags import Point, Role, TagT
from stirloop.drivers.transport import Transport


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
    def transport(self, points: list[Point[TagT]]) -> Transport:
        """The client. Import the protocol's library here, not at the top of the module."""

    def server(self, points: list[Point[TagT]], image: ProcessImage, bind: Bind) -> Server:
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
