"""A recording as a plant, for `stirloop serve --play`."""

import math
from collections.abc import Collection

import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.errors import InputError, unknown
from stirloop.base.logs import log
from stirloop.plants.settings import FaultKind, FaultSettings
from stirloop.runtime.loop.rows import reading_column
from stirloop.runtime.recording.reader import LoopRecord, Store


class RecordedPlant:
    """Shows each signal's recorded readings, whatever is written. After the end, they are bad."""

    permit = True

    def __init__(self, store: Store, signals: Collection[str], inputs: Collection[str]) -> None:
        self.time = 0.0
        self.faults: list[FaultSettings] = []
        self._series: dict[str, tuple[Array, Array]] = {}
        self._end = 0.0
        slowest_first = sorted(store.layouts.items(), key=lambda item: -item[1].sample_time)
        for loop, layout in slowest_first:
            for name in set(signals) & set(layout.signals):
                columns = "time_s", reading_column(name, layout.manipulated), f"{name}.quality"
                time, value, quality = LoopRecord(store, loop).numbers(*columns)
                if len(time):
                    self._series[name] = time - time[0], np.where(quality == 0, value, np.nan)
                    self._end = max(self._end, time[-1] - time[0] + layout.sample_time)
        for name in signals:
            if name not in self._series:
                raise InputError(
                    unknown("recorded signal", name, self._series), file=str(store.path)
                )
        self.commands = {name: self.measure(name) for name in signals if name in inputs}

    def advance_to(self, time: float) -> None:
        if self.time < self._end <= time:
            log.warning("the recording has ended; its signals now read as bad")
        self.time = max(self.time, time)

    def measure(self, name: str) -> float:
        times, values = self._series[name]
        row = np.searchsorted(times, self.time, "right") - 1
        return float(values[row]) if self.time < self._end else math.nan

    def command(self, name: str, value: float) -> None:
        self.commands[name] = value

    def beat(self) -> None:
        """A recording has no watchdog."""

    def fault(self, kind: FaultKind, target: str | None = None) -> None:
        return None
