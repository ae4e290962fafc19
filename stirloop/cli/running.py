"""What `run` and `demo` do: execute a run file, and say how it went."""

import itertools
import re
from datetime import datetime
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import typer

from stirloop.base.cells import cell
from stirloop.base.durations import format_duration
from stirloop.base.files import create_text, unused_path
from stirloop.cli.output import out, print_json, print_table
from stirloop.cli.watching import watch
from stirloop.runtime.execution import Execution, Options
from stirloop.runtime.plan import Plan
from stirloop.runtime.recording.incidents import told
from stirloop.runtime.scores import faults, summarise

_MOST_LISTED = 10
_ENDINGS = {"duration": "Finished", "stop_when": "Finished on stop_when", "stopped": "Stopped"}


def default_recording(plan: Plan) -> Path:
    return unused_path(Path(f"{Path(plan.name).stem}-{datetime.now():%Y%m%d-%H%M%S}.sqlite"))


def execute(plan: Plan, options: Options, ui: bool, as_json: bool, junit: Path | None) -> None:
    execution = Execution(plan, options)
    summary = summarise(watch(execution, execution.run, ui))
    if junit:
        _write_junit(summary, Path(plan.name).stem, junit)
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)
    if not summary["passed"]:
        raise typer.Exit(1)


def _print_summary(summary: dict[str, Any]) -> None:
    loops = {name: loop for name, loop in summary["loops"].items() if loop["ticks"]}
    time = max((loop["time_s"] for loop in loops.values()), default=0.0)
    out.print(f"{_ENDINGS.get(summary['ended'], 'Ended')} at {format_duration(time)}.")
    for name, loop in loops.items():
        late = ", ".join(f"{key} {format_duration(s)}" for key, s in loop["lateness_s"].items())
        unit, limits = loop["time_unit"], loop["time_at_limits_s"]
        print_table(
            (name, f"{loop['law']}, ended in {loop['mode']}"),
            [
                ("final values", ", ".join(f"{n} {cell(v)}" for n, v in loop["final"].items())),
                (
                    "in the last tenth",
                    ", ".join(itertools.starmap(_range, loop["last_tenth"].items())),
                ),
                (
                    f"IAE (time in {unit})",
                    ", ".join(f"{n} {cell(v)}" for n, v in loop["iae"].items()),
                ),
                (
                    "time at limits",
                    ", ".join(f"{n} {format_duration(s)}" for n, s in limits.items()),
                ),
                ("lateness", late),
                ("missed ticks", f"{loop['missed_ticks']} ({loop['ticks']} made)"),
                *told(loop, _MOST_LISTED),
            ],
        )
    for verdict in summary["expectations"]:
        out.print(
            f"{'PASS' if verdict['passed'] else 'FAIL'} {verdict['name']}: {verdict['detail']}"
        )
    for failure in _failures(summary):
        out.print(f"FAIL {failure}")
    out.print(f"Recording: {summary['recording']}")


def _range(name: str, ends: dict[str, float]) -> str:
    return f"{name} " + " to ".join(dict.fromkeys(map(cell, ends.values())))


def _failures(summary: dict[str, Any]) -> list[str]:
    return [*faults(summary), *summary["problems"]]


def _write_junit(summary: dict[str, Any], name: str, path: Path) -> None:
    def text(value: str) -> str:
        return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", value)  # XML cannot hold these

    failures = _failures(summary)
    whole = {"name": "ends without a fault", "passed": not failures, "detail": "; ".join(failures)}
    cases: list[dict[str, Any]] = [*summary["expectations"], whole]
    counts = {"tests": str(len(cases)), "failures": str(sum(not c["passed"] for c in cases))}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name=text(name), errors="0")
    for case in cases:
        node = ElementTree.SubElement(
            suite, "testcase", name=text(case["name"]), classname=text(name)
        )
        if not case["passed"]:
            ElementTree.SubElement(node, "failure", message=text(case["detail"]))
    ElementTree.indent(root)
    with create_text(path) as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n')
        file.write(ElementTree.tostring(root, encoding="unicode") + "\n")
