"""What `stirloop check` finds out about a file and the plant behind its links."""

import asyncio
import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

from stirloop.base.durations import format_duration
from stirloop.base.errors import InputError, PlantUnreachableError
from stirloop.drivers.interface import Quality
from stirloop.drivers.link import Link
from stirloop.models.model import Variable
from stirloop.models.model_file import build_model
from stirloop.plants.builtin import builtin_names, load_model
from stirloop.runtime.loop.blueprint import Blueprint
from stirloop.runtime.plan import Plan
from stirloop.runtime.sources import Sources, shipped_runs


def check_file(file: str) -> tuple[Plan | None, dict[str, Any]]:
    """The plan, unless the file is a model, and a report. Raises InputError if it is unsound."""
    report: dict[str, Any] = {"file": file, "loops": {}, "warnings": []}
    if file in builtin_names() and file not in shipped_runs():
        load_model(file)
        return None, report
    sources = Sources.read(file)
    if {"states", "derivatives"} & sources.document.data.keys():
        build_model(sources.document)
        return None, report
    plan = Plan(sources)
    if not plan.loops and not plan.links:
        raise InputError("has nothing to run or serve; add [loops.NAME]", "loops", plan.name)
    report["warnings"] = plan.check()
    for name, loop in plan.loops.items():
        report["loops"][name] = _describe(loop, plan.first_mode(name, bool(plan.links)))
    report["warnings"] += _plant_warnings(plan)
    return plan, report


def _describe(loop: Blueprint, mode: str) -> str:
    settings = loop.settings
    return (
        f"{settings.law} moves {', '.join(settings.manipulate)} to control "
        f"{', '.join(settings.setpoint)} every {format_duration(settings.sample_time)}, "
        f"starting in {mode}"
    )


def _plant_warnings(plan: Plan) -> list[str]:
    """What would leave a real plant unattended."""
    warnings = []
    for name, loop in plan.loops.items():
        for signal, item in loop.settings.manipulate.items():
            link = None if item.cascade else plan.link_of.get(signal)
            if link and item.safe is None:
                key = f"loops.{name}.manipulate.{signal}"
                warnings.append(
                    f"{key}: has no safe value, so a fault or a stop leaves it as it is"
                )
            if link and plan.links[link].heartbeat is None:
                warnings.append(
                    f"links.{link}: has no heartbeat, so the plant cannot notice a crash"
                )
        for event in loop.changes if plan.links else ():
            if event.table.get("mode") == "advisory":
                warnings.append(
                    f"{event.key}.mode: only a person hands inputs back, so on a live plant this "
                    "first writes the safe values"
                )
    if plan.links and plan.settings.speed not in (None, 1):
        warnings.append("speed: suits a served plant; remove it for a real one")
    return list(dict.fromkeys(warnings))


def _variables(plan: Plan) -> dict[str, Variable]:
    """What the models and loops expect of each signal: its unit, initial value and range."""
    models = [plan.model, *(loop.model for loop in plan.loops.values())]
    found = {item.name: item for model in models if model for item in model.states + model.inputs}
    for loop in plan.loops.values():
        for (name, item), limits in zip(loop.settings.manipulate.items(), loop.limits, strict=True):
            if not item.cascade:
                known = found.get(name, Variable(name, math.nan))
                found[name] = replace(known, min=limits.low, max=limits.high)
    return found


class Probe(NamedTuple):
    tags: list[dict[str, Any]]
    failures: list[str]
    warnings: list[str]


async def probe_links(plan: Plan | None, file: str) -> Probe:
    """Read every tag of every link once."""
    if plan is None or not plan.links:
        raise InputError("there is nothing to connect to; add [links.NAME]", "links", file)
    expected = _variables(plan)
    written = {signal for loop in plan.loops.values() for signal in loop.settings.manipulate}
    read_only = {f"tags.{signal}" for signal in plan.inputs - written}
    tags, failures, warnings = result = Probe([], [], [])

    async def probe(link: Link) -> None:
        try:
            await link.open()
            found = await link.probe()
        except PlantUnreachableError as error:
            failures.append(str(error))
            return
        finally:
            await link.close()
        for key, (reading, unwritable) in found.items():
            tag = f"links.{link.name}.{key}"
            problem = "" if reading.quality is Quality.GOOD else reading.reason or "not good"
            problem = problem or ("" if key in read_only else unwritable)
            quality = reading.quality.name.lower()
            known = expected.get(key.removeprefix("tags.").removesuffix(".readback"))
            tags.append(
                {
                    "tag": tag,
                    "value": reading.value,
                    "unit": known.unit if known else "",
                    "model": known.value if known else None,
                    "quality": quality,
                    "problem": problem,
                }
            )
            if known and (reading.value < known.min or reading.value > known.max):
                warnings.append(
                    f"{tag}: reads {reading.value:.6g}, outside the limits {known.min:g} to "
                    f"{known.max:g}; check its scale and offset"
                )
            if problem:
                failures.append(f"{tag}: {problem}")

    await asyncio.gather(*map(probe, plan.make_links(time.monotonic).values()))
    return result
