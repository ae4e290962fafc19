"""python -m benchmarks.runaway: exits 0 if no reactor overheats and the plans match IPOPT's."""

import argparse
import json
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.runaway.trials import Trial, tally, trials


def _all(seed: int, starts: int, compare_every: int) -> list[Trial]:
    return list(trials(seed, range(starts), compare_every))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.runaway")
    parser.add_argument("--seed", type=int, default=0, help="of the first reactor")
    parser.add_argument("--reactors", type=int, default=50)
    parser.add_argument("--starts", type=int, default=40, help="for each reactor")
    parser.add_argument(
        "--compare-every", type=int, default=3, metavar="N", help="starts, with IPOPT; 0 for none"
    )
    options = parser.parse_args()
    job = partial(_all, starts=options.starts, compare_every=options.compare_every)
    with ProcessPoolExecutor() as pool:
        groups = pool.map(job, range(options.seed, options.seed + options.reactors))
        result = tally([trial for group in groups for trial in group])
    print(json.dumps(result, indent=2))
    return 0 if result["passed"] else 1


if __name__ == "__main__":
    sys.exit(main())
