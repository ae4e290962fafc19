"""The report of one run, or of several overlaid."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from stirloop.base.durations import format_duration
from stirloop.runtime.recording.incidents import told
from stirloop.runtime.recording.reader import Store
from stirloop.runtime.scores import faults, summarise
from stirloop.web.history import History, outer_events, read_history
from stirloop.web.page import Page
from stirloop.web.run_plots import health_figure, run_colours, signal_figure

_EVENTS_AT_EACH_END = 100
_PLANTS = {"served": "simulated, over links", "recorded": "replay of a recording"}


def add_runs(page: Page, runs: Mapping[str, Store], *, brief: bool = False) -> None:
    """Add the recordings, overlaid under their labels. `brief` gives outputs and inputs only."""
    colours, groups = run_colours(list(runs)), _loop_groups(runs)
    summaries = {} if brief else {run: _summary(store) for run, store in runs.items()}
    if not brief:
        _add_outcomes(page, runs, summaries)
    for title, loops in groups.items():
        histories = {run: read_history(runs[run], loop) for run, loop in loops.items()}
        if not brief:
            page.heading(f"Loop {title}")
        elif len(groups) > 1:
            page.paragraph(f"Loop {title}")
        for run, loop in () if brief else loops.items():
            if abnormal := list(told(summaries[run]["loops"][loop])):
                page.table((f"abnormal in {run}" if len(runs) > 1 else "abnormal", ""), abnormal)
        for draw in (signal_figure,) if brief else (signal_figure, health_figure):
            page.figure(draw(histories, colours))
        if not brief:
            scores = [_scores(summaries[r]["loops"][loops[r]], histories[r]) for r in loops]
            _add_side_by_side(page, dict(zip(loops, map(dict, scores), strict=True)))
    for run, store in () if brief else runs.items():
        _add_events(page, f"Events of {run}" if len(runs) > 1 else "Events", store)


def _summary(store: Store) -> dict[str, Any]:
    with store.guarding():
        return summarise(store)


def _loop_groups(runs: Mapping[str, Store]) -> dict[str, dict[str, str]]:
    """For each figure, the loop that each run gives it: its namesake, or the only one."""
    if runs and all(len(store.layouts) == 1 for store in runs.values()):
        loops = {run: store.choose_loop(None) for run, store in runs.items()}
        return {", ".join(dict.fromkeys(loops.values())): loops}
    groups: dict[str, dict[str, str]] = {}
    for run, store in runs.items():
        for loop in store.layouts:
            groups.setdefault(loop, {})[run] = loop
    return groups


def _add_outcomes(page: Page, runs: Mapping[str, Store], summaries: Mapping[str, Any]) -> None:
    facts, verdicts = {}, []
    for run, summary in summaries.items():
        facts[run] = {
            "result": "passed" if summary["passed"] else "FAILED",
            "run file": runs[run].facts["name"],
            "plant": _PLANTS.get(summary["plant"], summary["plant"]),
            "started": runs[run].facts.get("started"),
            "ended": summary["ended"],
        }
        for trouble in _troubles(summary):
            page.warning(f"{run}: {trouble}")
        verdicts += [
            (run, item["name"], "passed" if item["passed"] else "FAILED", item["detail"])
            for item in summary["expectations"]
        ]
    _add_side_by_side(page, facts)
    if verdicts:
        page.heading("Expectations")
        page.table(("run", "expectation", "result", "found"), verdicts)


def _troubles(summary: Mapping[str, Any]) -> Iterator[str]:
    if summary["ended"] == "not cleanly":
        yield "the run is still going, or did not end cleanly"
    yield from faults(summary)
    yield from summary["problems"]
    for item in summary["expectations"]:
        if not item["passed"]:
            yield f"{item['name']} failed: {item['detail']}"


def _scores(loop: Mapping[str, Any], history: History) -> Iterator[tuple[str, object]]:
    yield "law", loop["law"]
    yield "sample time", format_duration(history.layout.sample_time)
    yield "ticks", loop["ticks"]
    if not loop["ticks"]:
        return
    yield "missed ticks", loop["missed_ticks"]
    yield "last tick", f"{format_duration(loop['time_s'])}, in {loop['mode']}"
    for name, value in loop["final"].items():
        yield f"final {name}", value
    for name, value in loop["iae"].items():
        yield f"IAE of {name} (time in {loop['time_unit']})", value
    for name, sides in history.limits.items():
        ends = (f"{c.values[-1]:g}" if math.isfinite(c.values[-1]) else "none" for c in sides)
        yield f"final limits of {name}", ", ".join(ends)
    for name, seconds in loop["time_at_limits_s"].items():
        yield f"time with {name} at a limit", format_duration(seconds)
    for title in ("lateness", "compute"):
        spread = loop[f"{title}_s"].items()
        yield title, ", ".join(f"{key} {format_duration(seconds)}" for key, seconds in spread)


def _add_side_by_side(page: Page, columns: Mapping[str, Mapping[str, object]]) -> None:
    keys = dict.fromkeys(key for column in columns.values() for key in column)
    rows = ([key, *(column.get(key) for column in columns.values())] for key in keys)
    page.table(("", *columns), rows)


def _add_events(page: Page, heading: str, store: Store) -> None:
    events, left_out = outer_events(store, _EVENTS_AT_EACH_END)
    if not events:
        return
    rows = [(f"{event.time_s:.10g}", event.loop, event.data["text"]) for event in events]
    if left_out:
        rows.insert(_EVENTS_AT_EACH_END, ("…", "", f"{left_out} more are in the recording"))
    page.heading(heading)
    page.table(("time (s)", "loop", "event"), rows)
