"""The [[expect]] tables of a run file, judged on its recording."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from stirloop.base.durations import format_duration
from stirloop.base.errors import InputError, Problems, unknown
from stirloop.base.settings import Count, Duration, NonNegative, Number, Settings
from stirloop.runtime.recording.layout import Layout
from stirloop.runtime.recording.reader import LoopRecord, Store
from stirloop.runtime.recording.summary import iae, settling_time


class Expectation(Settings):
    """A pass or fail condition on the run. All its parts must hold."""

    name: str = ""
    loop: str | None = None
    signal: str | None = None
    """A recorded column, such as "T", "T.true" or "F"."""
    start: Duration = 0.0
    end: Duration = math.inf
    min: Number | None = None
    max: Number | None = None
    band: NonNegative | None = None
    """The largest distance from the setpoint, from `settling_time` after `start` on."""
    settling_time: Duration | None = None
    max_iae: NonNegative | None = None
    """In the signal's unit times the model's time unit."""
    max_missed_ticks: Count | None = None
    mode: Literal["advisory", "manual", "auto", "fault"] | None = None
    """The loop's mode throughout."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        on_signal = {"min", "max", "band", "max_iae"} & self.model_fields_set
        if self.settling_time is not None and self.band is None:
            raise ValueError("settling_time needs a band, the distance from the setpoint")
        if not on_signal and self.max_missed_ticks is None and self.mode is None:
            raise ValueError(
                "tests nothing; give min, max, band, max_iae, max_missed_ticks or mode"
            )
        if bool(on_signal) != (self.signal is not None):
            raise ValueError("min, max, band and max_iae go together with a signal")
        if self.start > self.end:
            raise ValueError("start is after end")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"lower limit {self.min:g} is above upper limit {self.max:g}")
        return self


@dataclass(frozen=True)
class Verdict:
    name: str
    passed: bool
    detail: str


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
