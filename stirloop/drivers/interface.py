"""The one interface through which a loop reaches a plant: simulated, live or recorded."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol


class Quality(IntEnum):
    GOOD = 0
    UNCERTAIN = 1
    BAD = 2


class Reading(NamedTuple):
    value: float
    quality: Quality = Quality.GOOD
    reason: str = ""
    """Why the quality is not good."""
    time: float = math.nan
    """Arrival, in seconds on the run's clock."""


def bad(reason: str, time: float = math.nan) -> Reading:
    return Reading(math.nan, Quality.BAD, reason, time)


class Outcome(IntEnum):
    APPLIED = 0
    REFUSED = 1
    """The plant certainly does not have the value."""
    UNKNOWN = 2
    """The plant may have it: no valid reply came."""


class Demand(NamedTuple):
    """A value for an input. Rounding it to the tag's type must stay within `low` and `high`."""

    name: str
    value: float
    low: float = -math.inf
    high: float = math.inf
    urgent: bool = False
    """Send it whatever the tag's deadband and minimum interval say."""


class Written(NamedTuple):
    outcome: Outcome
    reason: str = ""
    value: float = math.nan
    """What the plant now has, after rounding or a deadband, if the outcome is APPLIED."""


APPLIED = Written(Outcome.APPLIED)


class Driver(Protocol):
    """Trouble with the plant comes back as qualities and outcomes, never as an exception.

    `time` is the tick's own time in seconds. Reading an input gives its readback.
    """

    async def read(self, names: tuple[str, ...], time: float) -> list[Reading]: ...

    async def write(self, demands: Sequence[Demand], time: float, beat: bool) -> list[Written]:
        """Write the inputs and then, if `beat`, advance the heartbeat."""
        ...


def permit_signal(link: str) -> str:
    """The name under which a link's permit is read. No model's signal has a dot in its name."""
    return f"{link}.permit"
