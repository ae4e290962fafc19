"""The one place where an input is limited, whatever asked for it."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class InputLimits(NamedTuple):
    low: float
    high: float
    step: float
    """The largest move in one sample."""
    safe: float | None
    span: float
    """The width of the range, or a typical size if it has no ends."""


class Limiter:
    """Finite, then rate, then magnitude. It also eases a transfer of control.

    For `transfer_samples` after `begin_transfer`, the command moves in a straight line from the
    input in force to the law's request, so no law can bump the plant.
    """

    def __init__(self, limits: Sequence[InputLimits], transfer_samples: int) -> None:
        self.limits = tuple(limits)
        self.previous = [math.nan] * len(limits)
        """The last command, from which moves are measured."""
        self._transfer_samples = transfer_samples
        self._origin: list[float] = []
        self._eased = 0
        self.easing = False

    def begin_transfer(self) -> None:
        self._origin, self._eased, self.easing = list(self.previous), 0, True

    def ease(self, requested: list[float]) -> list[float]:
        self.easing = self.easing and self._eased < self._transfer_samples
        if not self.easing:
            return requested
        share = self._eased / self._transfer_samples
        self._eased += 1
        return [
            origin + share * (min(max(value, limits.low), limits.high) - origin)
            for value, origin, limits in zip(requested, self._origin, self.limits, strict=True)
        ]

    def limit(self, requested: list[float]) -> list[float]:
        """A request that is not finite holds the input."""
        commands = []
        for index, value in enumerate(requested):
            limits, previous = self.limits[index], self.previous[index]
            low, high, step = limits[0], limits[1], limits[2]  # by place, which is quicker
            if not math.isfinite(value):
                value = previous
            elif value > previous + step:
                value = previous + step
            elif value < previous - step:
                value = previous - step
            commands.append(low if value < low else high if value > high else value)
        return commands

    def window(self) -> tuple[list[float], list[float]]:
        """The lowest and highest commands that this sample allows."""
        return self.limit([-1e300] * len(self.limits)), self.limit([1e300] * len(self.limits))
