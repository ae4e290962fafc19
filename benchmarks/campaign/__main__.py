"""`python -m benchmarks.campaign`. Exit status 1 means that a rule was broken."""

import argparse
import json
import logging
import sys

from benchmarks.campaign import measure
from benchmarks.campaign.guards import GUARDS
from stirloop.cli.output import configure_logging

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Run the fault campaign.")
    parser.add_argument("--virtual", type=int, default=10_000, help="schedules, virtual clock")
    parser.add_argument("--real", type=int, default=100, help="schedules over real sockets")
    parser.add_argument("--seed", type=int, default=0, help="of the first schedule")
    parser.add_argument("--without", choices=GUARDS, default="", help="remove this guard")
    given = parser.parse_args()
    configure_logging(logging.CRITICAL)
    result = measure(given.virtual, given.real, given.seed, given.without)
    print(json.dumps(result, indent=2))
    sys.exit(not result["passed"])
