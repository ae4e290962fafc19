"""The shipped run files of the papers, each run once through the real runtime."""

import asyncio
import math
from pathlib import Path

import numpy as np

from stirloop.runtime.operation.plant_execution import PlantExecution
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.recording.reader import LoopRecord, Store
from stirloop.runtime.recording.summary import iae, settling_time
from stirloop.runtime.sources import Sources, shipped_runs


class Response:
    """A loop's first output and input. `y` is the plant's true value."""

    def __init__(self, record: LoopRecord) -> None:
        self.record = record
        output, manipulated = record.layout.controlled[0], record.layout.manipulated[0]
        self.time, self.y, self.setpoint, self.u, self._side = record.numbers(
            "time_s", f"{output}.true", f"{output}.setpoint", manipulated, f"{manipulated}.at_limit"
        )
        self.error = self.setpoint - self.y

    @property
    def iae(self) -> float:
        return iae(self.time, self.error, self.record.layout.time_unit)

    @property
    def at_upper_limit_s(self) -> float:
        return float(np.sum(self._side > 0)) * self.record.layout.sample_time

    def settling_s(self, band: float) -> float:
        return settling_time(self.time, self.error, band)

    def first_time(self, happened: object) -> float:
        """When a condition on the rows first holds; infinite if never."""
        rows = np.flatnonzero(np.asarray(happened))
        return float(self.time[rows[0]]) if len(rows) else math.inf


class Cases:
    """Keeps the recordings in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.stores: dict[str, Store] = {}

    def __call__(self, name: str, loop: str | None = None) -> Response:
        if name not in self.stores:
            plan = Plan(Sources.read(shipped_runs()[name]))
            execution = PlantExecution(plan, self._folder / f"{name}.sqlite", durable=False)
            self.stores[name] = asyncio.run(execution.run())
        store = self.stores[name]
        return Response(LoopRecord(store, store.choose_loop(loop)))
