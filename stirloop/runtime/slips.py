"""Settings that are valid one by one, and together are most likely a slip of the hand."""

from collections.abc import Iterator, Mapping, Sequence

from stirloop.base.durations import format_duration
from stirloop.controllers.operating import describe
from stirloop.models.condition import Condition
from stirloop.runtime.settings import RunSettings
from stirloop.runtime.wiring import Links


def faulting(setpoint: Mapping[str, float], trips: Sequence[Condition], links: Links) -> str:
    """Why a loop that reached this setpoint would go to fault, if it would."""
    for trip in trips:
        values = [setpoint[name] for name in trip.signals if name in setpoint]
        if len(values) == len(trip.signals) and trip.holds(values):
            return f"{describe(setpoint)} is beyond the trip {trip.text}"
    for link in links.values():
        for name, value in setpoint.items():
            valid = link.tags[name].valid if name in link.tags else None
            if valid and not valid[0] <= value <= valid[1]:
                return f"{name} = {value:g} is outside its tag's valid range {list(valid)}"
    return ""


def after_the_end(run: RunSettings) -> Iterator[str]:
    late = f"is after the run's end at {format_duration(run.duration)}"
    for number, event in enumerate(run.events, start=1):
        if event.at > run.duration:
            yield f"events.{number}.at: {late}, so it never happens"
    for number, wanted in enumerate(run.expect, start=1):
        if wanted.start + (wanted.settling_time or 0.0) > run.duration:
            key = "start" if wanted.start > run.duration else "settling_time"
            yield f"expect.{number}.{key}: {late}"
