"""What a protocol's client must do. The Link around it adds everything that protocols share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from stirloop.drivers.interface import Reading, Written


class LinkError(Exception):
    """The connection is lost or cannot be made. The message names the cause."""


class Transport(ABC):
    """Raw values to and from the named points of one link.

    Every request ends within the link's `timeout` and is sent at most once. Several loops may
    call at the same time, and any call may be cancelled. A transport never reconnects by
    itself: after a LinkError it is closed and connected again.
    """

    @abstractmethod
    async def connect(self) -> None:
        """Raises LinkError. A point that fails is no error here; it reads as bad."""

    @abstractmethod
    async def close(self) -> None:
        """Ends in bounded time, never raises, and may be called in any state."""

    @abstractmethod
    async def read(self, names: tuple[str, ...]) -> list[Reading]:
        """One reading per name. Raises LinkError only if the whole link is lost."""

    @abstractmethod
    async def write(self, values: Mapping[str, float]) -> list[Written]:
        """Write in this order, and give each outcome. A LinkError makes them all unknown."""

    async def forget_silences(self) -> None:  # noqa: B027
        """For a transport that stops asking a silent device: ask it again from now on."""

    def quantise(self, name: str, raw: float) -> float:
        """The nearest value that the point can hold. Raises OverflowError beyond its range."""
        return raw

    def write_problem(self, name: str) -> str:
        """Why a write to the point would fail, where the plant tells that without a write."""
        return ""
