"""Which pulses of the disturbances and applied inputs were false.

These signals step and return in earnest, so a pulse is judged by what the outputs did.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from stirloop.controllers.law import Law
from stirloop.controllers.retraction.jumps import ABSURD, IMPOSSIBLE, WILD, Readback, Track
from stirloop.controllers.retraction.log import Entry, Log, Restart

# Of the squared errors in predicting the outputs, as shares of their sizes.
_LEAST_EVIDENCE = 1e-6


@dataclass(slots=True)
class Pulse:
    is_input: bool
    index: int
    due: float
    """When the outputs will have shown it."""
    stand_ins: dict[float, float]
    """By time."""

    def remove_from(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            values = entry.applied if self.is_input else entry.disturbances
            values[self.index] = self.stand_ins.get(entry.time, values[self.index])


class PulseJudge:
    """`sizes` are the outputs', and `wait` is the longest that they take to answer."""

    def __init__(self, log: Log, sizes: Sequence[float], wait: float, has_model: bool) -> None:
        self._log, self._sizes, self._wait, self._has_model = log, sizes, wait, has_model
        self.pending: dict[str, Pulse] = {}

    def judge_disturbance(self, index: int, track: Track, entry: Entry) -> None:
        value, last = entry.disturbances[index], track.last
        if value != value:
            return
        size = track.size_at(value)
        if not track.carries_on(value) and entry.before:
            if jump := track.come_back(value, predicted=False):
                stand_ins = {item.time: jump.before for item in self._log.since(jump.time)[:-1]}
                pulse = Pulse(False, index, entry.time + self._wait, stand_ins)
                self._add(track.name, pulse, abs(jump.height) / jump.size)
                track.reopen(jump, entry.time, value)
            elif abs(value - last) > track.threshold(size):
                # A disturbance that is nominally zero has no size to go by.
                if track.distance(last) > (ABSURD if track.low else IMPOSSIBLE) * size:
                    self._begin_again(track.name, entry)
                else:
                    track.open(entry.time, last, value, size)
        absurd = any(jump.absurd for jump in track.jumps)
        track.accept(value, size, learn=abs(value - last) < WILD * size and not absurd)

    def judge_readback(self, index: int, readback: Readback, entry: Entry) -> None:
        value, last, since = entry.applied[index], readback.last, readback.since
        if readback.excess(value):
            readback.last, readback.since = value, since if readback.is_out else entry.time
            return
        readback.last, readback.since = math.nan, None
        if not (readback.excess(last) and abs(value - last) > readback.span / 4):
            return  # it came back as a real signal does
        height = readback.excess(last) / readback.span
        if since is not None:
            commands = {item.time: item.commanded[index] for item in self._log.since(since)[:-1]}
            stand_ins = {time: u if u == u else value for time, u in commands.items()}
            self._add(readback.name, Pulse(True, index, entry.time + self._wait, stand_ins), height)
        elif height > 1:
            self._begin_again(readback.name, entry)

    def settle(self, law: Law[Any], time: float) -> None:
        """A pulse was false if the model predicts the outputs much better without it."""
        log = self._log
        for name, pulse in list(self.pending.items()):
            if pulse.due > time:
                continue
            entries = log.since(min(pulse.stand_ins))
            copies = [
                replace(item, applied=list(item.applied), disturbances=list(item.disturbances))
                for item in entries
            ]
            pulse.remove_from(copies)
            without = log.misfit(law, copies, self._sizes)
            # The real entries go last, since the estimator keeps its last prediction.
            if log.misfit(law, entries, self._sizes) > 2 * without + _LEAST_EVIDENCE:
                self._retract(name)
            else:
                del self.pending[name]

    def _add(self, name: str, pulse: Pulse, height: float) -> None:
        self.pending.setdefault(name, pulse).stand_ins.update(pulse.stand_ins)
        # Waiting for an analyser would leave the mark for as long as its interval.
        if height > (ABSURD if pulse.is_input else IMPOSSIBLE) or not self._has_model:
            self._retract(name)

    def _retract(self, name: str) -> None:
        pulse = self.pending.pop(name)
        pulse.remove_from(self._log.entries)
        self._log.retract(name, min(pulse.stand_ins))

    def _begin_again(self, name: str, entry: Entry) -> None:
        self._log.restart(name, entry, Restart.ALL)
        self._log.retract(name, entry.time)
