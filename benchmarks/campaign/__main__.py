"""`python -m benchmarks.campaign`. Exit status 1 means that a rule was broken."""

import argparse
import json
import logging
import os
import sys
import tempfile

if __name__ == "__main__":
    # Compiling a law takes longer than all the schedules that use it.
    os.environ |= {"STIRLOOP_COMPILER": "none", "OPENBLAS_NUM_THREADS": "1"}
    from benchmarks.campaign.guards import GUARDS
    from benchmarks.campaign.trials import measure, shrink
    from stirloop.cli.output import configure_logging

    parser = argparse.ArgumentParser(description="Run the fault campaign.")
    parser.add_argument("--virtual", type=int, default=100_000, help="schedules in virtual time")
    parser.add_argument("--real", type=int, default=100, help="schedules with real processes")
    parser.add_argument("--freezes", type=int, default=20, help="trials that freeze a process")
    parser.add_argument("--seed", type=int, default=0, help="of the first schedule")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="for virtual schedules")
    parser.add_argument("--without", choices=GUARDS, default="", help="remove this guard")
    parser.add_argument("--shrink", type=int, metavar="SEED", help="shorten one virtual schedule")
    parser.add_argument("--keep", type=int, nargs="*", help="with --shrink: run just these items")
    given = parser.parse_args()
    configure_logging(logging.CRITICAL)
    with tempfile.TemporaryDirectory(prefix="stirloop-") as os.environ["STIRLOOP_STATE"]:
        if given.shrink is None:
            counts = given.virtual, given.real, given.freezes
            result = measure(*counts, given.seed, given.without, given.jobs)
        else:
            result = shrink(given.shrink, given.without, given.keep)
    print(json.dumps(result, indent=2))
    sys.exit(not result["passed"])
