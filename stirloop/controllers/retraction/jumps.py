"""Telling a signal's jumps from its movements, and pairing each jump with its return."""

import math
from dataclasses import dataclass

from stirloop.controllers.limits import Limiter

# The sizes of a jump, as multiples of the signal's own.
GROSS, WILD, ABSURD, IMPOSSIBLE = 0.015, 0.5, 4.0, 100.0
# Each step moves `pace` a tenth of the way to eight times itself, which noise never reaches.
KEPT, LEARNT = 0.9, 0.8
# The noise is not known at first.
_FIRST_PACE = 0.25
# An input with no limit is far out at this multiple of the most that was asked of it.
_UNLIMITED = 10.0


@dataclass(slots=True)
class Jump:
    """A jump that the signal has not come back from."""

    time: float
    before: float
    height: float
    """With the steps that carried straight on from it, as those of a real movement do."""
    size: float
    absurd: bool
    rising: bool = True


class Track:
    """A measured output or disturbance. `known` are values that it may be expected to take."""

    def __init__(self, name: str, known: list[float], size: float, patience: float = 0) -> None:
        self.name, self.size = name, size
        self._patience = patience
        """How many samples it may miss in the ordinary way."""
        self.low, self.high = min(known, default=math.nan), max(known, default=math.nan)
        self.floor = GROSS * size
        self.start(math.nan)

    def start(self, value: float) -> None:
        self.last = value
        self.pace = _FIRST_PACE * self.size
        self.gate = self.floor
        """A step below `gate` + `pace` needs no second look."""
        self.missed = 0
        self.jumps: list[Jump] = []

    @property
    def overdue(self) -> bool:
        return self.missed > self._patience

    def miss(self) -> None:
        self.missed += 1
        if self.overdue:
            self.gate = -math.inf  # the model may have gone astray, however little the signal moves

    def size_at(self, value: float) -> float:
        """One of the two readings may be false, so the smaller counts."""
        return max(self.size, min(abs(value), abs(self.last)))

    def threshold(self, size: float) -> float:
        return GROSS * size + self.pace

    def distance(self, value: float) -> float:
        """From the known values."""
        return max(self.low - value, value - self.high, 0.0)

    def open(self, time: float, before: float, value: float, size: float) -> None:
        height = value - before
        self.jumps.append(Jump(time, before, height, size, abs(height) > ABSURD * size))

    def reopen(self, jump: Jump, time: float, value: float) -> None:
        """A reading that is only part of the way back, or far beyond, may still be false."""
        left = (value - jump.before) * math.copysign(1.0, jump.height)
        if left > self.threshold(jump.size) or left < -WILD * jump.size:
            self.open(time, jump.before, value, jump.size)
            self.jumps[-1].absurd |= jump.absurd and left > 0

    def carries_on(self, value: float) -> bool:
        """Whether this step continues the last sample's jump, which then grows by it."""
        if not (self.jumps and self.jumps[-1].rising):
            return False
        jump, step = self.jumps[-1], value - self.last
        jump.rising = jump.height != 0 and 0.1 < step / jump.height < 3
        if jump.rising:
            jump.height += step
            jump.absurd = jump.absurd or abs(jump.height) > ABSURD * jump.size
        return jump.rising

    def come_back(self, value: float, predicted: bool) -> Jump | None:
        """Remove the jumps that this reading returns from, and give the earliest."""
        earliest, origin = None, self.last
        while self.jumps:
            jump = self.jumps[-1]
            back = (origin - value) * math.copysign(1.0, jump.height)
            # A fast model predicts the return from anything, and a filtered spike returns in steps.
            signs = (back > abs(jump.height) / 2) + (not predicted) + (jump.absurd and not earliest)
            if signs < 2 or back < self.threshold(jump.size) / 2:
                break
            earliest, origin = self.jumps.pop(), jump.before
        return earliest

    def accept(self, value: float, size: float, *, learn: bool) -> None:
        if learn and (step := abs(value - self.last)) == step:
            self.pace = KEPT * self.pace + LEARNT * min(step, self.threshold(size))
        self.last, self.gate, self.missed = value, self.floor, 0


class Readback:
    """An applied input. It may step as it likes, and is doubted only far outside its limits."""

    def __init__(self, name: str, index: int, limiter: Limiter, margin: float) -> None:
        self.name, self._index, self._limiter = name, index, limiter
        self._margin = margin
        """How far out that is, as a share of the span."""
        self.start()

    def start(self) -> None:
        self.since: float | None = None
        """When it went far out."""
        self.last = math.nan
        """Its latest value, while it is."""
        self._largest = 0.0
        self.refresh(0.0)

    def refresh(self, requested: float) -> None:
        """Follow the limits, which can be changed, and where there are none the law's requests."""
        limits = self._limiter.limits[self._index]
        self._largest = max(self._largest, limits.span, abs(requested))
        self.span = limits.span
        margin, reach = self._margin * self.span, _UNLIMITED * self._largest
        self.low = limits.low - margin if limits.low > -math.inf else min(limits.high, 0) - reach
        self.high = limits.high + margin if limits.high < math.inf else max(limits.low, 0) + reach

    @property
    def is_out(self) -> bool:
        return self.last == self.last

    def excess(self, value: float) -> float:
        return max(0.0, self.low - value, value - self.high)
