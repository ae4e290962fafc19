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
from stirloop.runtime.changing import Changes
from stirloop.runtime.loop.alarms import Journal
from stirloop.runtime.loop.decision import Latch
from stirloop.runtime.loop.loop import Loop
from stirloop.runtime.plan import Plan
from stirloop.runtime.recording.layout import BEHAVIOUR
from stirloop.runtime.recording.writer import Recorder

_SAVED_WITHIN_S, _POLL_S = 1.0, 0.002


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
        self.page = ""
        """The operator page's address, which is a secret, if there is a page."""
        self._changes = Changes(plan, self.loops, lambda: self.running)

    @abstractmethod
    def stop(self) -> None:
        """End the run cleanly."""

    def describe_run(
        self, modes: Mapping[str, str], resumed: Mapping[str, Any], live: bool
    ) -> None:
        """Record what a replay needs to start as this run did."""
        self.recorder.describe(
            name=self.plan.name,
            version=version("stirloop"),
            started=datetime.now().astimezone().isoformat(timespec="seconds"),
            behaviour=BEHAVIOUR,
            plant=self.plant,
            live=live,
            speed=self.speed if math.isfinite(self.speed) else "max",
            modes=modes,
            resumed=resumed,
        )

    @property
    def time(self) -> float:
        return max((loop.row[0] for loop in self.loops.values() if loop.row), default=0.0)

    async def change(
        self, loop: str | None, table: Mapping[str, Any], source: str, force: bool = False
    ) -> dict[str, Any]:
        """Check a change and queue it for the loop's next tick. Raises InputError to refuse it.

        `force` lets through what would be refused as a slip.
        """
        if self.plant == "recorded":
            raise InputError("a replay cannot be changed")
        if not self.running:
            raise InputError("the run is not running")
        target, warnings = await self._changes.make(loop, table, source, force)
        if math.isfinite(self.speed) and not await self.saved():
            warnings.append("the disk has not taken this change yet, so a restart might lose it")
        return {"loop": target.name, "warnings": warnings}

    async def saved(self) -> bool:
        """Wait a little for all that was recorded so far to be written. False if it is not."""
        written = self.recorder.hurry()
        for _ in range(round(_SAVED_WITHIN_S / _POLL_S)):
            if written.is_set() or self.recorder.is_failing:
                break
            await asyncio.sleep(_POLL_S)
        return written.is_set()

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
            **_alarms(self.journal),
            "links": {
                name: {"url": link.url, "up": not link.trouble, "trouble": link.trouble}
                for name, link in self.links.items()
            },
            "loops": {name: loop_status(loop) for name, loop in shown},
        }
        return dict(plain(snapshot))


def _alarms(journal: Journal) -> dict[str, Any]:
    alarms = journal.alarms
    return {
        "alarms": [alarm.text for alarm in alarms.values()],
        "alarm_details": {
            name: {
                "kind": x.kind,
                "signal": x.signal,
                "time_s": x.time,
                "consequence": x.consequence,
            }
            for name, x in alarms.items()
        },
    }


def loop_status(loop: Loop) -> dict[str, Any]:
    layout, standing = loop.layout, loop.authority.standing
    row = dict(zip(layout.places, loop.row, strict=False))
    readings = dict(zip(loop.signals, loop.values, strict=True))
    setpoints = loop.setpoints.at(row.get("time_s", 0.0))
    return {
        "law": layout.law,
        "sample_time_s": layout.sample_time,
        "time_s": row.get("time_s"),
        "mode": loop.mode,
        "requested_mode": standing.asked,
        "latched": standing.latch in (Latch.FAULT, Latch.TRIP),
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
        **_alarms(loop.journal),
        "waiting_for": [] if standing.has_written else [x.signal for x in loop.sensing.lacking],
        "refusal": loop.orders.refusal,
        "missed_ticks": loop.missed_ticks,
        "lateness_s": row.get("lateness_s", math.nan),
        "compute_s": row.get("compute_s", math.nan),
    }
