"""All that was abnormal in a recorded run, however well it ended."""

import math
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from stirloop.runtime.recording.reader import Event, LoopRecord, Store

_Limits = list[tuple[float, Mapping[str, Any]]]
"""Output limits, each table from its time on."""


def incidents(store: Store) -> dict[str, dict[str, Any]]:
    """For each loop, these keys of its summary."""
    found: dict[str, dict[str, Any]] = {name: {"trips": [], "faults": []} for name in store.layouts}
    for event in store.events("alarm"):
        if event.loop in found and event.data["active"]:
            _note_alarm(event, found[event.loop])
    limits = _output_limits(store)
    for name, loop in found.items():
        record = LoopRecord(store, name)
        time, modes, statuses = record.numbers("time_s", "mode", "law.status")
        columns, places = record.layout.columns, record.layout.places
        auto = columns[places["mode"]].labels.index("auto")
        labels = columns[places["law.status"]].labels
        counts = np.bincount(statuses.astype(int), minlength=len(labels)).tolist()
        loop["time_out_of_auto_s"] = float(np.diff(time) @ (modes[:-1] != auto))
        loop["limit_excess"] = _excess(record, limits.get(name, []))
        loop["statuses"] = {label: n for label, n in zip(labels, counts, strict=True) if n}
    return found


def _note_alarm(event: Event, loop: dict[str, Any]) -> None:
    name, text = event.data["name"], event.data["text"].removeprefix("alarm: ")
    text = text.removeprefix("in fault: ")
    is_trip = text.startswith("trip: ")
    # A trip's own alarm comes first, except where the run has resumed in it.
    if name.startswith("trip.") or (name == "fault" and not (is_trip and loop["trips"])):
        loop["trips" if is_trip else "faults"].append(
            {
                "time_s": event.time_s,
                "kind": event.data.get("kind", "trip" if is_trip else None),
                "signal": event.data.get("signal") or None,
                "text": text.removeprefix("trip: "),
            }
        )


def _output_limits(store: Store) -> dict[str, _Limits]:
    found: dict[str, _Limits] = {}
    for event in store.events("output_limits"):
        found.setdefault(event.loop, []).append((event.time_s, event.data["limits"]))
    if "behaviour" not in store.facts:  # the first release has them only in its file and changes
        with store.guarding():
            loops = tomllib.loads(store.files().get("run", b"").decode()).get("loops", {})
            found = {name: [(0.0, x.get("output_limits", {}))] for name, x in loops.items()}
            for event in store.events("change"):
                if "output_limits" in (tuning := event.data["change"].get("tuning", {})):
                    found[event.loop].append((event.time_s, tuning["output_limits"]))
    return found


def _excess(record: LoopRecord, limits: _Limits) -> dict[str, float | None]:
    """None for an output that the recording has no value of."""
    worst: dict[str, float | None] = {}
    ends = [*(time for time, _ in limits[1:]), math.inf]
    for (start, table), end in zip(limits, ends, strict=False):
        for name, pair in table.items():
            worst.setdefault(name, None)
            low, high = (pair.get("min"), pair.get("max")) if isinstance(pair, dict) else pair
            sources = name, f"{name}.true", f"{name}.modelled"
            if column := next((column for column in sources if column in record), None):
                time, values = record.numbers("time_s", column)
                values = values[(time >= start) & (time < end) & np.isfinite(values)]
                below = 0.0 if low is None else low - values.min(initial=low)
                above = 0.0 if high is None else values.max(initial=high) - high
                worst[name] = float(max(worst[name] or 0.0, below, above))
    return worst
