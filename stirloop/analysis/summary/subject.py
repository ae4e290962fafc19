"""One loop of a run, with all that was found out about it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stirloop.analysis.summary.nonlinearity import Nonlinearity, measure
from stirloop.analysis.summary.process import Process
from stirloop.analysis.summary.timing import Pace, choose_pace, time_constant, written
from stirloop.base.errors import under
from stirloop.controllers.build import resolve_limits
from stirloop.controllers.setpoints import Setpoints
from stirloop.models.model import Model
from stirloop.runtime.loop.blueprint import Blueprint
from stirloop.runtime.plan import Plan
from stirloop.runtime.settings import Change

_MOST_SETPOINTS = 8


@dataclass(frozen=True)
class Subject:
    name: str
    table: Mapping[str, Any]
    """As the user has it, but knowing the simulated plant's deadtimes."""
    sample_time: float
    process: Process
    pace: Pace
    measures: Nonlinearity
    last_change: float
    """When the setpoints reach their final values, in seconds."""

    @property
    def obstacle(self) -> str:
        """Why no law can work, if that is plain from the equations."""
        process = self.process
        for name, order in process.relative_orders.items():
            if order is None:
                return f"{', '.join(process.inputs)} has no effect on {name} in the model"
        return process.trouble(process.setpoints[-1])


def study(plan: Plan, loop: Blueprint, model: Model) -> Subject:
    settings, table = loop.settings, dict(loop.table)
    with plan.sources.document.locating(), under(f"loops.{loop.name}"):
        limits = resolve_limits(settings.manipulate, model, settings.sample_time, "manipulate")
    inputs, outputs = list(settings.manipulate), list(settings.setpoint)
    known = [*outputs, *settings.measure, *(inputs if len(inputs) == 1 else ())]
    of_plant = {n: s for n, s in plan.settings.plant.deadtime.items() if n in known and s}
    delays = settings.deadtime or of_plant
    if delays and not settings.deadtime:
        table["deadtime"] = {name: written(seconds) for name, seconds in delays.items()}
    deadtime = sum(max(delays.get(name, 0.0) for name in names) for names in (inputs, outputs))
    setpoints, last_change = _setpoints(loop)
    process = Process(model, inputs, outputs, limits, setpoints, deadtime)
    pace = choose_pace(process)
    measures = measure(process, time_constant(process, pace.response))
    return Subject(loop.name, table, settings.sample_time, process, pace, measures, last_change)


def _setpoints(loop: Blueprint) -> tuple[list[dict[str, float]], float]:
    """Those that the run visits, ending with the final one, and when it gets there."""
    schedule = Setpoints(loop.settings.setpoint)
    visited, last = schedule.corners(), 0.0
    for item in loop.changes:
        change = Change.parse(item.table).setpoint
        schedule.change({n: p for n, p in change.items() if n in schedule.schedules}, item.time)
        visited += schedule.corners()
        last = item.time
    last = max(last, schedule.steady_from)
    final = dict(zip(schedule.schedules, schedule.at(last), strict=True))
    rows = [row for row in {tuple(r.values()): r for r in visited}.values() if row != final]
    if len(rows) >= _MOST_SETPOINTS:  # a long profile is studied at its extremes
        rows = [pick(rows, key=lambda row: row[name]) for name in final for pick in (min, max)]
    return [*rows, final], last
