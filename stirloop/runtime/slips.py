"""Settings that are valid one by one, and together are most likely a slip of the hand."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from stirloop.base.durations import format_duration
from stirloop.controllers.operating import describe
from stirloop.controllers.settings import LimitSettings
from stirloop.models.condition import Condition
from stirloop.models.enclosure import ANYTHING, Interval
from stirloop.models.model import Model
from stirloop.runtime.settings import RunSettings
from stirloop.runtime.wiring import Links


def faulting(
    wanted: Mapping[str, float],
    trips: Iterable[Condition],
    links: Links,
    present: Mapping[str, float] = {},
) -> str:
    """Why a loop that reached these values would go to fault, or have all but done so.

    A part of a trip that the `present` values satisfy too marks no slip, as in "F < 1 and T > 300".
    """
    for trip in trips:
        values, before = (
            [x.get(name, math.nan) for name in trip.signals] for x in (wanted, present)
        )
        if holds := trip.holds(values):
            return f"{describe(wanted)} is beyond the trip {trip.text}"
        if holds is None and present and trip.terms_holding(values) - trip.terms_holding(before):
            return f"{describe(wanted)} is beyond a part of the trip {trip.text}"
    for name, value in wanted.items():
        low, high = _valid(name, links)
        if not low <= value <= high:
            return f"{name} = {value:g} is outside its tag's valid range {[low, high]}"
    return ""


def idle_trips(trips: Sequence[Condition], links: Links, model: Model | None) -> Iterator[str]:
    """A reading outside its tag's valid range is bad, and so cannot trip."""
    bounds = {x.name: (x.min, x.max) for x in model.states + model.inputs} if model else {}
    for trip in trips:
        valid = [_valid(name, links) for name in trip.signals]
        modelled = [bounds.get(name, ANYTHING) for name in trip.signals]
        for ranges, why in (
            ([ANYTHING] * len(valid), "for no value of {}"),
            (valid, "only where {} is outside its tag's valid range, and so bad"),
            (modelled, "only where {} is outside the model's range"),
        ):
            if idle := trip.never_holding(ranges):
                names = " or ".join(dict.fromkeys(name for part in idle for name in part))
                part = "a part of " if len(idle) < trip.alternatives else ""
                where = why.format(names or "anything")
                yield f"{part}{trip.text} can never fire: it holds {where}"
                break


def risky_limits(
    given: Mapping[str, LimitSettings],
    before: Mapping[str, LimitSettings],
    model: Model | None,
    in_file: bool = False,
) -> Iterator[tuple[str, str]]:
    """Each input's name, with what is doubtful in the limits that are given for it."""
    variables = {item.name: item for item in model.inputs} if model else {}
    none = (None, -math.inf, math.inf) if in_file else (None,)  # a file lifts a limit on purpose
    for name, new in given.items():
        if known := variables.get(name):
            if new.min not in none and (new.min or 0) < known.min:
                yield name, f"min = {new.min:g} is below the model's {known.min:g}"
            if new.max not in none and (new.max or 0) > known.max:
                yield name, f"max = {new.max:g} is above the model's {known.max:g}"
        if before[name].safe is not None and before[name].merged(new).safe is None:
            yield name, "has no safe value any more, so a fault or a stop leaves it as it is"


def after_the_end(run: RunSettings) -> Iterator[str]:
    late = f"is after the run's end at {format_duration(run.duration)}"
    for number, event in enumerate(run.events, start=1):
        if event.at > run.duration:
            yield f"events.{number}.at: {late}, so it never happens"
    for number, wanted in enumerate(run.expect, start=1):
        if wanted.start + (wanted.settling_time or 0.0) > run.duration:
            key = "start" if wanted.start > run.duration else "settling_time"
            yield f"expect.{number}.{key}: {late}"


def _valid(name: str, links: Links) -> Interval:
    tag = next((link.tags[name] for link in links.values() if name in link.tags), None)
    return (tag and (tag.readback or tag).valid) or ANYTHING
