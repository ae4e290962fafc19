"""How a run's loops, links and events refer to one another, checked across their tables."""

from collections.abc import Iterable, Mapping
from typing import Any

from stirloop.base.errors import InputError, Problems, unknown
from stirloop.drivers.interface import permit_signal
from stirloop.drivers.settings import LinkSettings
from stirloop.models.model import Model
from stirloop.runtime.loop.blueprint import Blueprint, ScheduledChange
from stirloop.runtime.settings import Change, Event, RunSettings

_SHORTEST_SAMPLE_S = 1e-6

Loops = Mapping[str, Blueprint]
Links = Mapping[str, LinkSettings[Any]]


def chain_loops(loops: Loops, problems: Problems) -> set[str]:
    """Tell each loop which others feed it. Returns the inputs that they write to the plant."""
    writers: dict[str, str] = {}
    written = set()
    for name, loop in loops.items():
        if loop.settings.sample_time < _SHORTEST_SAMPLE_S:
            problems.add(f"loops.{name}.sample_time", "must be at least a microsecond")
        used = {*loop.settings.setpoint, *(loop.model.input_names if loop.model else ())}
        loop.follows = list(dict.fromkeys(w for signal, w in writers.items() if signal in used))
        for signal, item in loop.settings.manipulate.items():
            with problems.under(f"loops.{name}.manipulate.{signal}"):
                if writers.setdefault(signal, name) != name:
                    raise InputError(f"is also manipulated by loop {writers[signal]}")
                if item.cascade is None:
                    written.add(signal)
                else:
                    _cascade(loops, name, signal, item.cascade)
    return written


def _cascade(loops: Loops, outer: str, signal: str, inner: str) -> None:
    others = [name for name in loops if name != outer]
    if inner not in others:
        raise InputError(unknown("inner loop", inner, others), "cascade")
    controlled = loops[inner].settings.setpoint
    if signal not in controlled:
        raise InputError(f"loop {inner} controls {', '.join(controlled)}, not {signal}", "cascade")
    loops[inner].cascaded[signal] = outer
    masters = [outer]
    for master in masters:
        masters += [m for m in loops[master].cascaded.values() if m not in masters]
    if inner in masters:
        raise InputError("these loops set one another's setpoints in a circle", "cascade")


def carriers(
    links: Links, inputs: set[str], written: set[str], problems: Problems
) -> dict[str, str]:
    """Each signal, a permit too, to the link that carries it."""
    link_of: dict[str, str] = {}
    for name, link in links.items():
        with problems.under(f"links.{name}"):
            link.points(name, inputs, written)
        for signal in link.tags:
            if link_of.setdefault(signal, name) != name:
                problems.add(f"links.{name}.tags.{signal}", f"is also on {link_of[signal]}")
        if link.permit:
            link_of[permit_signal(name)] = name
    return link_of


def check_tags(links: Links, models: Iterable[Model | None], problems: Problems) -> None:
    known = [name for m in models if m for name in m.output_names + m.input_names]
    for name, link in links.items():
        problems.require_known(f"links.{name}.tags", link.tags, known, "signal of the model")


def wire_inputs(loop: Blueprint, link_of: Mapping[str, str], run: RunSettings) -> None:
    """Tell the loop where each of its inputs is written, and what permits that."""
    links, permits = {}, {}
    for signal, item in loop.settings.manipulate.items():
        link = links[signal] = "" if item.cascade else link_of.get(signal, "plant")
        permit = permit_signal(link or f"loops.{item.cascade}")
        simulated = not run.links and any(event.permit is not None for event in run.events)
        if item.cascade or permit in link_of or simulated:
            permits[signal] = permit
    loop.links, loop.permits = links, permits


def schedule(loops: Loops, links: Links, event: Event, table: Mapping[str, Any], key: str) -> None:
    """Hand the part of an event that changes a loop to that loop."""
    if event.fault and event.fault.link is not None and event.fault.link not in links:
        raise InputError(unknown("link", event.fault.link, links), "fault.link")
    if change := {name: value for name, value in table.items() if name in Change.model_fields}:
        loop = loops[loop_for(loops, event.loop, event)]
        loop.changes.append(ScheduledChange(event.at, key, change))


def loop_for(loops: Loops, name: str | None, change: Change) -> str:
    """The loop that a change is meant for."""
    if name is not None:
        if name not in loops:
            raise InputError(unknown("loop", name, loops), "loop")
        return name
    inputs = {*change.manual, *change.limits}
    fitting = [
        name
        for name, loop in loops.items()
        if change.setpoint.keys() <= loop.settings.setpoint.keys()
        and inputs <= loop.settings.manipulate.keys()
    ]
    if len(fitting) == 1 or len(loops) == 1:
        return (fitting or list(loops))[0]
    raise InputError(f"is required; the loops are {', '.join(loops) or 'missing'}", "loop")
