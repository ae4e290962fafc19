"""Simulating a drafted run file, and judging each of its loops."""

import math
from dataclasses import dataclass, field

import numpy as np

from stirloop.analysis.summary.draft import Draft
from stirloop.analysis.summary.subject import Subject
from stirloop.analysis.sweep.edits import edited
from stirloop.analysis.sweep.outcome import Result, outcome_of, refusal, simulated
from stirloop.base.arrays import Array
from stirloop.base.errors import InputError
from stirloop.runtime.recording.reader import LoopRecord
from stirloop.runtime.scores import settling_time
from stirloop.runtime.sources import Sources

_OFFSET = 0.1  # of the band, at the end of a run without noise
_CHATTER = 0.05  # of the input's span, moved to and fro in the last quarter


@dataclass
class Trial:
    plant: str
    """How the plant differed from the file's."""
    failures: dict[str, str] = field(default_factory=dict)
    """By loop."""
    needs_longer: bool = False
    settling_time_s: dict[str, float] = field(default_factory=dict)
    final_error: dict[str, float] = field(default_factory=dict)
    """Both by output."""
    traces: dict[str, dict[str, Array]] = field(default_factory=dict)
    """By loop and column."""


def try_draft(draft: Draft, sources: Sources, plant: str, parameters: dict[str, float]) -> Trial:
    """With `parameters` for the plant, noise is left out so that an offset would show."""
    tables = edited(draft.tables, {f"plant.parameters.{n}": v for n, v in parameters.items()})
    if parameters:
        tables["plant"].pop("noise", None)
    noisy = any(tables.get("plant", {}).get("noise", {}).values())
    trial, names = Trial(plant), [subject.name for subject in draft.subjects]
    try:
        with simulated(sources.with_tables(tables)) as store:
            outcome = outcome_of(store)
            records = {name: LoopRecord(store, name) for name in names}
            if outcome.result in (Result.FAULT, Result.DIVERGED):
                blamed = [name for name in names if "fault" in records[name]["mode"][-1:]]
                trial.failures = dict.fromkeys(blamed or names, outcome.reason)
                return trial
            converging = [_judge(draft, s, records[s.name], noisy, trial) for s in draft.subjects]
    except InputError as error:
        keys = [f"{problem.key}." for problem in error.problems]
        blamed = [name for name in names if any(key.startswith(f"loops.{name}.") for key in keys)]
        trial.failures = dict.fromkeys(blamed or names, f"refused: {refusal(error)}")
        return trial
    trial.needs_longer = bool(trial.failures) and all(converging) and not draft.is_batch
    if outcome.result is Result.FAILED and not trial.failures:
        trial.failures = dict.fromkeys(names, outcome.reason)
    return trial


def _judge(draft: Draft, subject: Subject, record: LoopRecord, noisy: bool, trial: Trial) -> bool:
    """Notes the loop's figures and failure. Returns whether more time might cure that."""
    process, time = subject.process, record["time_s"]
    columns = [
        *process.inputs,
        *(y + end for y in process.outputs for end in (".true", ".setpoint")),
    ]
    trial.traces[subject.name] = trace = {"time_s": time} | {c: record[c] for c in columns}
    start = min(draft.quiet_from, time[-1])
    half, quarter = (time >= time[-1] - share * (time[-1] - start) for share in (0.5, 0.25))
    at_end_only = draft.chosen[subject.name].law == "batch_target"
    curable = True
    for output in process.outputs:
        error, band = (
            trace[f"{output}.setpoint"] - trace[f"{output}.true"],
            draft.band(subject, output),
        )
        trial.final_error[output] = final = float(error[-1])
        trial.settling_time_s[output] = settling_time(time, error, band)
        late = abs(final) if at_end_only else float(np.abs(error[quarter]).max())
        if not late <= band:
            trial.failures[subject.name] = f"{output} is still {late:.3g} from its setpoint"
        elif not (noisy or draft.is_batch) and abs(final) > _OFFSET * band:
            trial.failures[subject.name] = f"{output} ends with an offset of {final:.3g}"
        else:
            continue
        curable &= bool(late < 0.8 * np.abs(error[half]).max())
    for name, limits in zip(process.inputs, process.limits, strict=True):
        moves = np.diff(trace[name][quarter])
        to_and_fro = np.abs(moves).sum() - abs(moves.sum())
        if to_and_fro > (math.inf if noisy or draft.is_batch else _CHATTER * limits.span):
            trial.failures.setdefault(subject.name, f"{name} keeps oscillating")
            curable = False
    return curable
