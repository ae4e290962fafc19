"""The run file that puts a candidate in each loop, and tests that it settles."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from stirloop.analysis.summary.candidates import Candidate
from stirloop.analysis.summary.process import Kind
from stirloop.analysis.summary.subject import Subject
from stirloop.analysis.summary.timing import round_down, written
from stirloop.analysis.sweep.run_files import Tables, for_simulation
from stirloop.runtime.plan import Plan

BAND = 0.01
"""Of the move asked of an output, over the last quarter of the run."""

_SIGNALS = ("setpoint", "manipulate", "hold", "measure", "infer", "interval", "deadtime")
_KEPT = (*_SIGNALS, "model", "parameters", "initial", "faults")
_KEPT_FOR = {"model": ("reset",), "ekf": ("estimate", "noise", "process_noise"), "measured": ()}
_KEPT_IN_EVENTS = ("setpoint", "limits", "plant")
_FEWEST_RESPONSES, _SLOW_MODES = 30, 12
_MOST_TICKS = 5000
_BATCH_BAND = 2e-3  # of the setpoint


class Draft:
    """`stretch` lengthens the run, for a loop that was still on its way."""

    def __init__(
        self,
        plan: Plan,
        subjects: Sequence[Subject],
        chosen: Mapping[str, Candidate],
        stretch: float = 1.0,
    ) -> None:
        self._plan, self.subjects, self.chosen = plan, subjects, chosen
        self.tables = tables = for_simulation(plan.sources.document.data)
        tables.pop("description", None)
        tables["events"] = [
            {key: value for key, value in event.items() if key in ("at", "loop", *_KEPT_IN_EVENTS)}
            for event in tables.get("events", ())
            if event.keys() & _KEPT_IN_EVENTS
        ]
        # Limits on signals hold for any law; the user's other expectations are about the old one.
        tables["expect"] = [
            {key: item[key] for key in ("name", "loop", "signal", "min", "max") if key in item}
            for item in tables.get("expect", ())
            if item.keys() & {"min", "max"}
            and not item.keys() & {"start", "end"}
            and not item["signal"].startswith("law.")
            and not item["signal"].endswith(".estimate")
        ]
        self.is_batch = any(subject.process.kind is Kind.BATCH for subject in subjects)
        events = zip(
            plan.settings.events, plan.sources.document.data.get("events", ()), strict=True
        )
        changes = [event.at for event, table in events if table.keys() & _KEPT_IN_EVENTS]
        self.quiet_from = max([*changes, *(subject.last_change for subject in subjects)])
        self.is_timed_by_user = self.is_batch and plan.settings.duration < math.inf
        if not self.is_timed_by_user:
            self.duration = self._duration(stretch)
            tables["duration"] = written(self.duration)
        else:
            self.duration = plan.settings.duration
        if not self.is_batch:
            tables.pop("stop_when", None)
        for subject in subjects:
            tables["loops"][subject.name] = _loop(subject, chosen[subject.name])
            tables["expect"] += self._expectations(subject)

    def band(self, subject: Subject, output: str) -> float:
        move, value = subject.process.size(output), abs(subject.process.setpoints[-1][output])
        if self.chosen[subject.name].law == "batch_target":
            return BAND * value
        # A batch never stops disturbing its loop.
        band = max(10 * BAND * move, _BATCH_BAND * value) if self.is_batch else BAND * move
        noise = self._plan.settings.plant.noise.get(output, 0.0)
        return float(f"{max(band, 3 * noise):.2g}")

    def _duration(self, stretch: float) -> float:
        needs = []
        for subject in self.subjects:
            candidate = self.chosen[subject.name]
            fast = _FEWEST_RESPONSES * (candidate.response + subject.process.deadtime)
            slow = min(_SLOW_MODES * subject.pace.slowest, _MOST_TICKS * candidate.sample_time)
            needs.append(stretch * max(fast, slow))
        if "stop_when" in self.tables and self.is_batch:
            needs.append(4 * _MOST_TICKS * min(item.sample_time for item in self.chosen.values()))
        grain = round_down(max(needs) / 8)
        return 4 * grain * math.ceil((self.quiet_from + max(needs)) / (4 * grain))

    def _expectations(self, subject: Subject) -> list[dict[str, Any]]:
        if "stop_when" in self.tables or self.chosen[subject.name].law == "batch_target":
            return []  # the time at which it ends is not known
        settled = self.duration - (self.duration - min(self.quiet_from, self.duration)) / 4
        return [
            {
                "name": f"{output} settles",
                **({"loop": subject.name} if len(self.tables["loops"]) > 1 else {}),
                "signal": f"{output}.true",
                "band": self.band(subject, output),
                "settling_time": written(settled),
            }
            for output in subject.process.outputs
        ]


def _loop(subject: Subject, candidate: Candidate) -> Tables:
    kept = (*_KEPT, *_KEPT_FOR[candidate.estimator])
    return {
        "law": candidate.law,
        "estimator": candidate.estimator,
        "sample_time": written(candidate.sample_time),
        **candidate.tuning,
        **{key: value for key, value in subject.table.items() if key in kept},
    }
