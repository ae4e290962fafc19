"""All that a trial leaves for the oracle. Times are the plant's, in seconds."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from benchmarks.campaign.schedule import Order


class Write(NamedTuple):
    time: float
    value: float
    before: float
    """What the device held when it came."""


class Reply(NamedTuple):
    order: Order
    given: float
    answered: float
    accepted: bool | None
    """None if the controller ended before it answered."""
    warned: bool = False


@dataclass
class Life:
    """One run of the controller. All but its times are its own claims, which are checked."""

    start: float
    origin: float = 0.0
    """The plant's time at which the run's own time was zero."""
    ending: float = 0.0
    """When it was killed, or asked to stop."""
    end: float = 0.0
    killed: bool = False
    resumed: bool = False
    summary: Mapping[str, Any] | None = None
    rows: dict[str, Mapping[str, Sequence[Any]]] = field(default_factory=dict)
    """Each loop's recorded columns."""
    alarms: list[tuple[float, str, str]] = field(default_factory=list)
    """The time, loop and name of each that was raised."""


@dataclass
class Evidence:
    slack: float = 0.02
    """How far the times may be out."""
    writes: dict[str, list[Write]] = field(default_factory=lambda: defaultdict(list))
    """Those that reached a device, whether it took them or not."""
    held: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """Each change of an input."""
    outputs: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """Their true values, whenever they were read."""
    beats: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    lives: list[Life] = field(default_factory=list)
    replies: list[Reply] = field(default_factory=list)
    fed: list[tuple[float, str, str, float]] = field(default_factory=list)
    """The time, loop, signal and value of each odd reading that a law was given."""


@dataclass
class Verdict:
    seed: int
    violations: list[tuple[str, str]] = field(default_factory=list)
    """(rule, detail)"""
    counts: Counter[str] = field(default_factory=Counter)
    """What was put to the test, so that an empty campaign cannot pass for a clean one."""
    seconds: dict[str, float] = field(default_factory=dict)

    def require(self, holds: object, rule: str, detail: str) -> None:
        self.counts[f"checks of {rule}"] += 1
        if not holds:
            self.violations.append((rule, detail))
