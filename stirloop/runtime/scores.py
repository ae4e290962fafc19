"""How a run went: its summary, and its expectations judged."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.durations import SECONDS_PER, format_duration
from stirloop.base.errors import InputError, Problems, unknown
from stirloop.runtime.recording.incidents import incidents
from stirloop.runtime.recording.layout import Layout
from stirloop.runtime.recording.reader import LoopRecord, Store, labelled
from stirloop.runtime.settings import Expectation


@dataclass(frozen=True)
class Verdict:
    name: str
    passed: bool
    detail: str


def iae(time: Array, error: Array, time_unit: str) -> float:
    """The trapezoid sum of |error| over its good samples, in the model's time unit."""
    good = np.isfinite(error)
    if not good.any():
        return math.nan
    return float(np.trapezoid(np.abs(error[good]), time[good])) / SECONDS_PER[time_unit]


def settling_time(time: Array, error: Array, band: float) -> float:
    """When the error enters the band for good; infinite if it ends outside."""
    good = np.isfinite(error)
    outside = np.flatnonzero(np.abs(error[good]) > band)
    entry = outside[-1] + 1 if len(outside) else 0
    return float(time[good][entry]) if entry < good.sum() else math.inf


def summarise(store: Store) -> dict[str, Any]:
    loops = {name: _summarise_loop(LoopRecord(store, name)) for name in store.layouts}
    for name, found in incidents(store).items():
        loops[name] |= found
    verdicts = store.facts.get("expectations", [])
    problems = store.facts.get("problems", [])
    faulted = {name: loop for name, loop in loops.items() if loop.get("mode") == "fault"}
    for event in store.events("alarm") if faulted else ():
        if event.loop in faulted and event.data["name"] == "fault":
            faulted[event.loop]["fault"] = event.data["text"].removeprefix("alarm: in fault: ")
    return {
        "recording": str(store.path),
        "plant": store.facts.get("plant"),
        "ended": store.facts.get("ended", "not cleanly"),
        "passed": "ended" in store.facts
        and not faulted
        and not problems
        and all(verdict["passed"] for verdict in verdicts),
        "problems": problems,
        "loops": loops,
        "expectations": verdicts,
    }


def faults(summary: Mapping[str, Any]) -> list[str]:
    return [
        f"loop {name} ended in fault: {loop.get('fault', 'see its events')}"
        for name, loop in summary["loops"].items()
        if loop.get("mode") == "fault"
    ]


def _summarise_loop(record: LoopRecord) -> dict[str, Any]:
    layout = record.layout
    time, modes, lateness, compute, missed = record.numbers(
        "time_s", "mode", "lateness_s", "compute_s", "loop.missed"
    )
    summary: dict[str, Any] = {"law": layout.law, "ticks": len(time), "time_unit": layout.time_unit}
    if not len(time):
        return summary
    final, ranges, errors, limited = {}, {}, {}, {}
    for name in layout.controlled:
        # An inferred output is only known in simulation.
        if column := next((c for c in (name, f"{name}.true") if c in record), None):
            value, setpoint = record.numbers(column, f"{name}.setpoint")
            final[name], ranges[name] = float(value[-1]), _last_tenth(value)
            errors[name] = iae(time, setpoint - value, layout.time_unit)
    for name in layout.manipulated:
        value, side = record.numbers(name, f"{name}.at_limit")
        final[name], ranges[name] = float(value[-1]), _last_tenth(value)
        limited[name] = float(np.diff(time) @ np.abs(side[:-1]))
    return summary | {
        "mode": str(labelled(modes[-1:], layout.columns[layout.places["mode"]].labels)[0]),
        "time_s": float(time[-1]),
        "final": final,
        "last_tenth": ranges,
        "iae": errors,
        "time_at_limits_s": limited,
        "missed_ticks": int(missed.sum()),
        "lateness_s": _spread(lateness),
        "compute_s": _spread(compute),
    }


def _last_tenth(values: Array) -> dict[str, float]:
    """A final value alone cannot tell an offset from an oscillation."""
    tail = values[-1 - len(values) // 10 :]
    return {"min": float(np.fmin.reduce(tail)), "max": float(np.fmax.reduce(tail))}


def _spread(values: Array) -> dict[str, float]:
    median, high, most = np.percentile(values, [50, 99, 100]).tolist()
    return {"median": median, "p99": high, "max": most}


def check_expectations(expectations: Sequence[Expectation], layouts: Mapping[str, Layout]) -> None:
    problems = Problems()
    for number, expectation in enumerate(expectations, start=1):
        with problems.under(f"expect.{number}"):
            _loops_of(expectation, layouts)
    problems.raise_any()


def judge(expectations: Sequence[Expectation], store: Store) -> list[Verdict]:
    verdicts = []
    for number, expectation in enumerate(expectations, start=1):
        findings = [
            finding
            for loop in _loops_of(expectation, store.layouts)
            for finding in _findings(expectation, LoopRecord(store, loop), loop)
        ]
        passed = all(held for held, _ in findings)
        detail = "; ".join(text for held, text in findings if held == passed)
        verdicts.append(Verdict(expectation.name or f"expect {number}", passed, detail))
    return verdicts


def _loops_of(expectation: Expectation, layouts: Mapping[str, Layout]) -> list[str]:
    """With a signal, the loop that controls or else records it; without one, every loop."""
    if expectation.loop is not None and expectation.loop not in layouts:
        raise InputError(unknown("loop", expectation.loop, layouts), "loop")
    loops = [expectation.loop] if expectation.loop else list(layouts)
    signal = expectation.signal
    if signal is None:
        return loops
    numeric = {
        loop: [c.name for c in layouts[loop].columns if c.exported and not c.labels]
        for loop in loops
    }
    loops = [loop for loop in loops if signal in numeric[loop]]
    if not loops:
        known = dict.fromkeys(name for names in numeric.values() for name in names)
        raise InputError(unknown("recorded column", signal, known), "signal")
    controlling = [loop for loop in loops if signal.partition(".")[0] in layouts[loop].controlled]
    if not controlling and (expectation.band is not None or expectation.max_iae is not None):
        raise InputError(f"{signal} has no setpoint; use min and max for it", "signal")
    return (controlling or loops)[:1]


def _findings(wanted: Expectation, record: LoopRecord, loop: str) -> Iterator[tuple[bool, str]]:
    time, missed = record.numbers("time_s", "loop.missed")
    window = (time >= wanted.start) & (time <= wanted.end)
    if not window.any() or (time[-1] < wanted.end < math.inf):
        yield False, f"loop {loop} did not run through the times asked about"
        return
    if wanted.max_missed_ticks is not None:
        count = int(missed[window].sum())
        yield count <= wanted.max_missed_ticks, f"{loop} missed {count} ticks"
    if wanted.mode is not None:
        modes = sorted(set(record["mode"][window].tolist()))
        yield modes == [wanted.mode], f"{loop} was in {' and '.join(modes)}"
    if wanted.signal is None:
        return
    signal, time = wanted.signal, time[window]
    value = record[signal][window]
    if not np.isfinite(value).any():
        yield False, f"{signal} has no good value"
        return
    if wanted.min is not None:
        yield bool(np.nanmin(value) >= wanted.min), f"{signal} fell to {np.nanmin(value):.6g}"
    if wanted.max is not None:
        yield bool(np.nanmax(value) <= wanted.max), f"{signal} rose to {np.nanmax(value):.6g}"
    if wanted.band is None and wanted.max_iae is None:
        return
    error = record[f"{signal.partition('.')[0]}.setpoint"][window] - value
    if wanted.max_iae is not None:
        total = iae(time, error, record.layout.time_unit)
        yield total <= wanted.max_iae, f"the IAE of {signal} is {total:.5g}"
    if wanted.band is not None:
        entry = settling_time(time, error, wanted.band)
        deadline = wanted.start + (wanted.settling_time or 0.0)
        judged = time[np.isfinite(error) & (time >= deadline)]
        held = bool(entry <= (judged[0] if len(judged) and not wanted.settling_time else deadline))
        if entry < math.inf:
            text = f"is within {wanted.band:g} of its setpoint from {format_duration(entry)} on"
        else:
            last = abs(error[np.isfinite(error)][-1])
            text = f"ends {last:.4g} from its setpoint, outside the band of {wanted.band:g}"
        yield held, f"{signal} {text}"
