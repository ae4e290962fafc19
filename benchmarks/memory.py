"""The resident memory of a fresh process while one recorded loop runs."""

import asyncio
import logging
import mmap
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import stirloop
from benchmarks.reactors import light_loop, run_of
from benchmarks.report import NotMeasuredError, Result, under
from stirloop.cli.output import configure_logging

_STATM = Path("/proc/self/statm")
_SAMPLE_S, _LOOK_EVERY_S = 2e-4, 0.05
_WARM_UP_SHARE = 0.2
_PEAK_MB = 300
# Keeping as little as one pointer a tick would take 8.
_FLAT_BYTES_PER_TICK = 4


def measure(quick: bool) -> Result:
    if not _STATM.exists():
        raise NotMeasuredError("it reads the resident memory from /proc, which needs Linux")
    ticks, figures, details = 10_000 if quick else 1_000_000, [], []
    for clock, paced in (("virtual clock", False), ("wall clock", True)):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            counts, sizes = np.transpose(pool.submit(_watch, ticks, paced).result())
        warm = counts >= _WARM_UP_SHARE * ticks
        slope = float(np.polyfit(counts[warm], sizes[warm], 1)[0])
        growth = under(f"Growth after warm-up, {clock}", slope, "B/tick", _FLAT_BYTES_PER_TICK)
        figures += [
            under(f"Peak, {clock}", sizes.max() / 1e6, "MB", _PEAK_MB),
            growth._replace(met=None) if quick else growth,  # a short run never warms up
        ]
        marks = {f"MB at {share:.0%}": share * ticks for share in (0, 0.2, 0.4, 0.6, 0.8, 1)}
        course = {key: np.interp(mark, counts, sizes) / 1e6 for key, mark in marks.items()}
        details.append({"clock": clock, "ticks": int(counts[-1]), **course})
    method = (
        f"model_state_feedback on a simulated cold_feed_cstr for {ticks:,} ticks: as fast as "
        f"possible, and at {1 / _SAMPLE_S:,.0f} Hz on the wall clock, where the runtime collects "
        f"garbage itself. Growth is the fitted slope after the first {_WARM_UP_SHARE:.0%}."
    )
    return Result(method, figures, details)


def _watch(ticks: int, paced: bool) -> list[tuple[int, int]]:
    """Pairs of the ticks so far and the resident bytes."""
    configure_logging(logging.ERROR)  # at this rate, each stall of the machine raises an alarm
    # Missed ticks do not count, so the run has time to spare and is stopped.
    run = stirloop.Run(run_of({"light": light_loop(_SAMPLE_S)}, 1000 * ticks * _SAMPLE_S))

    async def watch(record: Path) -> list[tuple[int, int]]:
        task = asyncio.create_task(run.execute(record=record, speed=1 if paced else "max"))
        course, count = [], 0
        while count < ticks:
            if (await asyncio.wait([task], timeout=_LOOK_EVERY_S))[0]:
                raise RuntimeError(f"the run has ended early: {task.result().summary}")
            if (loop := run.status()["loops"].get("light")) and loop["time_s"]:
                count = round(loop["time_s"] / _SAMPLE_S) - loop["missed_ticks"]
                course.append((count, _resident_bytes()))
        run.stop()
        await task
        return course

    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(watch(Path(folder, "run.sqlite")))


def _resident_bytes() -> int:
    return int(_STATM.read_text("ascii").split()[1]) * mmap.PAGESIZE
