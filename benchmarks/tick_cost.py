"""`python -m benchmarks.tick_cost OTHER`: a tick's cost beside that of another checkout.

The two take turns, and the median of their ratios counts. The cost of a tick is the processor time
of a long simulated run less that of a short one, so it includes the plant, the scheduler and the
recording.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import reactor

_TICKS, _ROUNDS = 4_000, 41
_TIMED = """
import json, logging, sys, time, stirloop
from stirloop.cli.output import configure_logging
configure_logging(logging.ERROR)
def cost(tables, seconds):
    run = stirloop.Run(tables | {"duration": f"{seconds} s"})
    began = time.process_time()
    run.simulate()
    return time.process_time() - began
for line in sys.stdin:
    tables, ticks = json.loads(line)
    print((cost(tables, 10 + ticks) - cost(tables, 10)) / ticks, flush=True)
"""


def cases() -> dict[str, dict[str, Any]]:
    guarded = {"faults": {"trip": "T > 80 or u > 95"}}
    tags = {name: {"address": 2 * place} for place, name in enumerate(("T", "u", "beat", "permit"))}
    plc = {
        "url": "modbus+tcp://unused",
        "heartbeat": tags.pop("beat"),
        "permit": tags.pop("permit"),
    }
    return {
        "pid": reactor.tables("pid"),
        "pid in advisory": reactor.tables("pid", mode="advisory"),
        "pid with a trip and a permit": reactor.tables("pid", **guarded)
        | {"links": {"plc": plc | {"tags": tags}}},
        "shortest_horizon with a trip": reactor.tables("shortest_horizon", **guarded),
        "nonlinear_dmc with an output limit": reactor.tables(
            "nonlinear_dmc", output_limits={"T": {"max": 70}}
        ),
    }


def _worker(checkout: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", _TIMED], cwd=checkout, env=environment, **pipes)


def _cost(worker: Any, tables: dict[str, Any]) -> float:
    print(json.dumps([tables, _TICKS]), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another commit")
    parser.add_argument("--rounds", type=int, default=_ROUNDS)
    given = parser.parse_args()
    with _worker(Path(__file__).parents[1]) as this, _worker(given.other.resolve()) as other:
        for name, case in cases().items():
            rounds = [(_cost(this, case), _cost(other, case)) for _ in range(given.rounds)]
            ours, theirs = (1e6 * median(costs) for costs in zip(*rounds, strict=True))
            ratio = median(a / b for a, b in rounds)
            print(f"{name}: {ours:.1f} us against {theirs:.1f} us, {ratio:.2f} times")
