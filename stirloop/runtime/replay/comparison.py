"""How a replayed loop's rows differ from the recorded ones."""

import math
from dataclasses import dataclass

from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.replay.tape import Tape


@dataclass
class Difference:
    """Of one column. The values are those at the first tick that differs."""

    ticks: int = 0
    largest: float = 0.0
    first_tick: int | None = None
    first_time_s: float | None = None
    recorded: float | str | None = None
    replayed: float | str | None = None


class Comparison:
    """`tolerance` is a share of each input's span; with none, every bit counts."""

    def __init__(self, loop: Loop, tape: Tape, tolerance: float) -> None:
        self._loop, self._tape = loop, tape
        layout = loop.layout
        allowed = {"mode": 0.0} | {f"{name}.setpoint": 0.0 for name in layout.controlled}
        for name, limits in zip(layout.manipulated, loop.limiter.limits, strict=True):
            allowed[f"{name}.requested"] = allowed[f"{name}.command"] = tolerance * limits.span
        self.ticks = 0
        self.differences = {name: Difference() for name in allowed if name in tape.places}
        self._pairs = [
            (tape.places[name], layout.places[name], allowed[name], difference)
            for name, difference in self.differences.items()
        ]

    def add_tick(self) -> None:
        then, now = self._tape.row, self._loop.row
        for old_place, new_place, allowed, difference in self._pairs:
            old, new = then[old_place], now[new_place]
            if abs(old - new) <= allowed or (math.isnan(old) and math.isnan(new)):
                continue
            difference.ticks += 1
            difference.largest = max(difference.largest, abs(old - new))
            if difference.first_tick is None:
                labels = self._loop.layout.columns[new_place].labels
                difference.first_tick, difference.first_time_s = self.ticks, now[0]
                difference.recorded = labels[int(old)] if labels else old
                difference.replayed = labels[int(new)] if labels else new
        self.ticks += 1
