"""A fault campaign: seeded random trouble for every law, judged by what reaches the plant."""

from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from time import perf_counter
from typing import Any

from benchmarks.campaign import real, virtual
from benchmarks.campaign.guards import without
from benchmarks.campaign.oracle import Verdict

_MOST_LISTED = 20
_REAL_AT_ONCE = 3


def measure(
    virtual_schedules: int = 10_000, real_schedules: int = 100, seed: int = 0, removed: str = ""
) -> dict[str, Any]:
    """Schedules are numbered from `seed`. `removed` names a guard that the virtual ones lack."""
    with without(removed) if removed else nullcontext():
        on_clock = _tally(virtual.run_all(range(seed, seed + virtual_schedules)))
    with ThreadPoolExecutor(_REAL_AT_ONCE) as pool:
        on_sockets = _tally(pool.map(real.run, range(seed, seed + real_schedules)))
    passed = not on_clock["failed"] and not on_sockets["failed"]
    return {"passed": passed, "virtual": on_clock, "real": on_sockets}


def _tally(verdicts: Iterable[Verdict]) -> dict[str, Any]:
    began, counts, rules = perf_counter(), Counter[str](), Counter[str]()
    schedules, longest = 0, dict[str, float]()
    failures: list[str] = []
    for verdict in verdicts:
        schedules += 1
        counts += verdict.counts
        rules.update({rule for rule, _ in verdict.violations})
        for name, seconds in verdict.seconds.items():
            longest[name] = max(longest.get(name, 0.0), round(seconds, 2))
        if verdict.violations:
            failures.append(f"seed {verdict.seed}: " + ": ".join(verdict.violations[0]))
    return {
        "schedules": schedules,
        "failed": len(failures),
        "broken_rules": dict(rules),
        "failures": failures[:_MOST_LISTED],
        "counts": dict(sorted(counts.items())),
        "longest_s": longest,
        "wall_s": round(perf_counter() - began, 1),
    }
