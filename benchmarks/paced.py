"""Runs on the wall clock, and what their recordings say."""

import asyncio
import tempfile
from collections.abc import Coroutine, Sequence
from pathlib import Path
from time import perf_counter, process_time
from typing import Any, NamedTuple

import numpy as np

import stirloop
from benchmarks.timing import Outcome, spread
from stirloop.base.arrays import Array

_MARGIN_S = 0.25


class Ticks(NamedTuple):
    lateness: Array
    missed: int
    cpu_share: float
    """Of one core, for the whole process."""
    compute: Array = np.zeros(0)
    missed_at_start: int = 0


async def with_cpu_share(
    work: Coroutine[Any, Any, Outcome], seconds: float
) -> tuple[Outcome, float]:
    """The share is that of the middle of the `seconds`, which leaves out starting and stopping."""
    task = asyncio.create_task(work)
    await asyncio.sleep(0)  # a run designs its laws before it first yields
    await asyncio.sleep(_MARGIN_S)
    cpu, wall = process_time(), perf_counter()
    await asyncio.sleep(seconds - 2 * _MARGIN_S)
    share = (process_time() - cpu) / (perf_counter() - wall)
    return await task, share


def execute(run: stirloop.Run, seconds: float) -> dict[str, Ticks]:
    """Each loop's ticks. The recording goes to the disk as a plant's would."""
    with tempfile.TemporaryDirectory() as folder:
        work = run.execute(record=Path(folder, "run.sqlite"))
        recording, share = asyncio.run(with_cpu_share(work, seconds))
        loops = {}
        for name, record in recording.items():
            if (record["mode"] != "auto").any():
                raise RuntimeError(f"loop {name} has not stayed in auto")
            lateness, missed, compute = record.numbers("lateness_s", "loop.missed", "compute_s")
            loops[name] = Ticks(lateness, int(missed.sum()), share, compute, int(missed[:2].sum()))
        return loops


def summary(rounds: Sequence[Ticks]) -> dict[str, Any]:
    ticks, missed = sum(len(item.lateness) for item in rounds), sum(item.missed for item in rounds)
    lateness = spread([np.concatenate([item.lateness for item in rounds])])
    return {
        "ticks": ticks,
        "ticks_missed": missed,
        "missed_share": missed / (ticks + missed),
        **{f"lateness_{key}": value for key, value in lateness.items()},
        "CPU_share": float(np.mean([item.cpu_share for item in rounds])),
    }
