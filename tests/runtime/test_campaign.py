"""A slice of the fault campaign, and proof that it notices a missing guard."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.campaign import measure
from benchmarks.campaign.guards import GUARDS, without
from benchmarks.campaign.schedule import draw
from benchmarks.campaign.virtual import run_all

BROKEN_WITHOUT = {
    "limits": {"not finite", "beyond a limit", "beyond the rate"},
    "transfer": {"bump"},
    "advisory": {"write in advisory"},
    "permit": {"write in advisory"},
    "latch": {"fault not reached"},
    "quality": {"bad reading used"},
    "screening": {"bad reading used"},
    "ride_through": {"fault not reached"},
    "law_watch": {"fault not reached"},
    "trip": {"fault not reached"},
    "old_output": {"old output"},
    "heartbeat": {"heartbeat"},
}


def test_a_slice_of_the_virtual_campaign_breaks_no_rule():
    result = measure(150, 0)["virtual"]
    assert result["failures"] == []
    counts = result["counts"]
    assert sum(name.startswith("law ") for name in counts) == 8
    assert all(
        counts[f"ticks with a fault due: {cause}"]
        for cause in ("reading", "write", "law", "hang", "trip")
    )
    assert counts["transfers"] > 100


@pytest.mark.parametrize("guard", GUARDS)
def test_the_campaign_catches_a_guard_that_is_removed(guard):
    unseen = set(BROKEN_WITHOUT[guard])
    with without(guard):
        for verdict in run_all(seed for seed in range(2000) if draw(seed).law == "pid"):
            unseen -= {rule for rule, _ in verdict.violations}
            if not unseen:
                break
    assert not unseen


@pytest.mark.skipif(os.name != "posix", reason="needs SIGSTOP")
def test_each_blow_over_real_sockets_breaks_no_rule():
    """Among them, SIGKILL costs at most a second of the recording, and the watchdog sheds."""
    line = [sys.executable, "-m", "benchmarks.campaign", "--virtual", "0", "--real", "5"]
    done = subprocess.run(line, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=False)
    result = json.loads(done.stdout)["real"]
    assert (result["schedules"], result["failures"], done.returncode) == (5, [], 0)
    assert {"recording lost to SIGKILL", "lost controller to shed"} < result["longest_s"].keys()
