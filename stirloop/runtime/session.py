"""What a run in progress offers to the terminal, the operator page and `stirloop set`."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from datetime import datetime
from importlib.metadata import version
from typing import Any

from stirloop.base.errors import InputError
from stirloop.base.plain import plain
from stirloop.drivers.link import Link
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.plan import Plan
from stirloop.runtime.recording.writer import Recorder
from stirloop.runtime.settings import Change
from stirloop.runtime.slips import faulting
from stirloop.runtime.wiring import loop_for


class Session(ABC):
    """Its methods belong on the event loop that runs it."""

    recorder: Recorder

    def __init__(self, plan: Plan, plant: str, speed: float) -> None:
        self.plan = plan
        self.plant = plant
        """One of "simulated", "served" (simulated behind real links), "live" or "recorded"."""
        self.speed = speed
        self.end = plan.settings.duration
        self.loops: dict[str, Loop] = {}
        self.links: dict[str, Link] = {}
        self.journal = Journal("", lambda *event: self.recorder.event(*event))
        """Of the whole run; each loop has its own too."""
        self.started = asyncio.Event()
        """Set once `loops` and `recorder` exist."""
        self.running = False
        self._changing = asyncio.Lock()

    @abstractmethod
    def stop(self) -> None:
        """End the run cleanly."""

    def describe_run(self, modes: Mapping[str, str], resumed: Mapping[str, Any]) -> None:
        """Record what a replay needs to start as this run did."""
        self.recorder.describe(
            name=self.plan.name,
            version=version("stirloop"),
            started=datetime.now().astimezone().isoformat(timespec="seconds"),
            plant=self.plant,
            speed=self.speed if math.isfinite(self.speed) else "max",
            modes=modes,
            resumed=resumed,
        )

    @property
    def time(self) -> float:
        return max((loop.row[0] for loop in self.loops.values() if loop.row), default=0.0)

    async def change(
        self, loop: str | None, table: Mapping[str, Any], source: str
    ) -> dict[str, Any]:
        """Check a change and queue it for the loop's next tick. Raises InputError to refuse it."""
        if self.plant == "recorded":
            raise InputError("a replay cannot be changed")
        if not self.running:
            raise InputError("the run is not running")
        change = Change.parse(table)
        name = loop_for(self.plan.loops, loop, change)
        target = self.loops[name]
        self._refuse_slips(target, change)
        async with self._changing:
            warnings = target.laws[0].regulator.design.warnings
            warnings.clear()
            prepared = await asyncio.to_thread(target.orders.prepare, table, source)
            if not self.running:
                raise InputError("the run has ended")
            target.orders.refusal = ""
            target.orders.pending.append(prepared)
            if change.mode and target.obstacle:
                warnings.append(
                    f"the loop will stay in fault ({target.obstacle}); "
                    "ask for the mode again when that has cleared"
                )
            return {"loop": name, "warnings": list(warnings)}

    def _refuse_slips(self, loop: Loop, change: Change) -> None:
        """A file's events are reviewed beforehand. A live change is typed once, and acts."""
        for signal, outer in self.plan.loops[loop.name].cascaded.items():
            if signal in change.setpoint and self.loops[outer].modes.may_write:
                message = f"is set by loop {outer}; put that loop in advisory first"
                raise InputError(message, f"setpoint.{signal}")
        final = {signal: points[-1][1] for signal, points in change.setpoint.items()}
        for signal, points in change.setpoint.items():
            for _, value in points:
                if trouble := faulting(final | {signal: value}, loop.trips, self.plan.links):
                    raise InputError(trouble, f"setpoint.{signal}")
        for signal, reading in loop.actuation.astray.items():
            # Zero is what a register holds until it is first written.
            if reading and change.mode in ("manual", "auto") and signal not in change.manual:
                advice = f'if they are right, give mode = "manual" with a value for {signal}'
                raise InputError(f"{loop.journal.alarms[f'range.{signal}']}; {advice}", "mode")

    def status(self, most_loops: int | None = None) -> dict[str, Any]:
        """A snapshot in the types of JSON, with None for a value that is bad or unknown."""
        shown = list(self.loops.items())[:most_loops]
        snapshot = {
            "name": self.plan.name,
            "plant": self.plant,
            "running": self.running,
            "time_s": self.time,
            "end_s": self.end,
            "speed": self.speed,
            "recording": self.recorder.path.absolute() if self.loops else None,
            "alarms": list(self.journal.alarms.values()),
            "links": {
                name: {"url": link.url, "up": not link.trouble, "trouble": link.trouble}
                for name, link in self.links.items()
            },
            "loops": {name: loop_status(loop) for name, loop in shown},
        }
        return dict(plain(snapshot))


def loop_status(loop: Loop) -> dict[str, Any]:
    layout = loop.layout
    row = dict(zip(layout.places, loop.row, strict=False))
    readings = dict(zip(loop.signals, loop.values, strict=True))
    setpoints = loop.setpoints.at(row.get("time_s", 0.0))
    return {
        "law": layout.law,
        "sample_time_s": layout.sample_time,
        "time_s": row.get("time_s"),
        "mode": loop.modes.actual,
        "requested_mode": loop.modes.requested,
        "latched": loop.modes.latched,
        "outputs": {
            name: {
                "value": readings.get(name),
                "setpoint": goal,
                "unit": layout.units.get(name, ""),
            }
            for name, goal in zip(layout.controlled, setpoints, strict=True)
        },
        "inputs": {
            name: {
                "value": row.get(name),
                "requested": row.get(f"{name}.requested"),
                "min": limits.low,
                "max": limits.high,
                "unit": layout.units.get(name, ""),
            }
            for name, limits in zip(layout.manipulated, loop.limiter.limits, strict=True)
        },
        "alarms": list(loop.journal.alarms.values()),
        "refusal": loop.orders.refusal,
        "missed_ticks": loop.missed_ticks,
        "lateness_s": row.get("lateness_s", math.nan),
        "compute_s": row.get("compute_s", math.nan),
    }
