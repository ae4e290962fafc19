"""Running many schedules, and shrinking one that fails."""

import gc
import logging
import multiprocessing
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from time import perf_counter
from typing import Any

from benchmarks.campaign import freezes, real, virtual
from benchmarks.campaign.evidence import Verdict
from benchmarks.campaign.guards import without
from benchmarks.campaign.schedule import SCHEDULES_PER_PLANT, Schedule, draw_schedule
from stirloop.cli.output import configure_logging

_MOST_LISTED, _MOST_SHRUNK = 20, 3
_REAL_AT_ONCE = 3


def measure(
    virtual_schedules: int, real_schedules: int, frozen: int, seed: int, removed: str, jobs: int
) -> dict[str, Any]:
    """Each kind is numbered from `seed`. `removed` names a guard that the virtual ones lack."""
    parts = {"virtual": tally(in_parallel(range(seed, seed + virtual_schedules), removed, jobs))}
    failing = list(parts["virtual"]["failures"])[:_MOST_SHRUNK]
    parts["virtual"]["shrunk"] = [shrink(number, removed) for number in failing]
    with ThreadPoolExecutor(_REAL_AT_ONCE) as pool:
        parts["real"] = tally(pool.map(real.run, range(seed, seed + real_schedules)))
        parts["freezes"] = tally(pool.map(freezes.run, range(seed, seed + frozen)))
    return {"passed": not any(part["failed"] for part in parts.values()), **parts}


def schedule_of(seed: int) -> Schedule:
    return draw_schedule(seed, virtual.plant_of(seed))


def virtual_verdicts(seeds: Iterable[int], removed: str = "") -> Iterator[Verdict]:
    """`removed` names a guard that the loops lack."""
    with virtual.virtual_world(), without(removed) if removed else nullcontext():
        for seed in seeds:
            yield _tried(schedule_of(seed))


def in_parallel(seeds: range, removed: str, jobs: int) -> Iterator[Verdict]:
    if jobs == 1 or len(seeds) <= SCHEDULES_PER_PLANT:
        yield from virtual_verdicts(seeds, removed)
        return
    batches = [
        seeds[at : at + SCHEDULES_PER_PLANT] for at in range(0, len(seeds), SCHEDULES_PER_PLANT)
    ]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, _begin_work) as pool:
        for verdicts in pool.map(partial(_batch, removed=removed), batches):
            yield from verdicts


def shrink(seed: int, removed: str = "", keep: list[int] | None = None) -> dict[str, Any]:
    """The fewest of the schedule's items that still break its first rule, unless told which."""
    with virtual.virtual_world(), without(removed) if removed else nullcontext():
        schedule = schedule_of(seed)
        kept = list(range(len(schedule.items))) if keep is None else keep
        violations = _tried(schedule.keeping(kept)).violations
        trying = list(kept) if violations and keep is None else []
        while trying:
            number = trying.pop()
            fewer = [other for other in kept if other != number]
            found = _tried(schedule.keeping(fewer)).violations
            if same := [item for item in found if item[0] == violations[0][0]]:
                kept, violations, trying = fewer, same, list(fewer)
        return {
            "passed": not violations,
            "seed": seed,
            "keep": kept,
            "violations": [": ".join(item) for item in violations[:3]],
            "schedule": [*map(str, schedule.keeping(kept).items), f"stop at {schedule.end:g} s"],
        }


def tally(verdicts: Iterable[Verdict]) -> dict[str, Any]:
    began, counts, rules = perf_counter(), Counter[str](), Counter[str]()
    schedules, longest = 0, dict[str, float]()
    failures: dict[int, str] = {}
    for verdict in verdicts:
        schedules += 1
        counts.update(verdict.counts)
        rules.update({rule for rule, _ in verdict.violations})
        for name, seconds in verdict.seconds.items():
            longest[name] = max(longest.get(name, 0.0), round(seconds, 2))
        if verdict.violations:
            failures[verdict.seed] = ": ".join(verdict.violations[0])
    return {
        "schedules": schedules,
        "failed": len(failures),
        "broken_rules": dict(sorted(rules.items())),
        "failures": dict(list(failures.items())[:_MOST_LISTED]),
        "counts": dict(sorted(counts.items())),
        "longest_s": longest,
        "wall_s": round(perf_counter() - began, 1),
    }


def _begin_work() -> None:
    configure_logging(logging.CRITICAL)
    gc.freeze()
    gc.set_threshold(50_000)


def _batch(seeds: range, removed: str) -> list[Verdict]:
    return list(virtual_verdicts(seeds, removed))


def _tried(schedule: Schedule) -> Verdict:
    try:
        return virtual.run(schedule)
    except Exception as error:
        return Verdict(schedule.seed, [("crash", repr(error))])
