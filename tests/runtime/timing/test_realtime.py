import gc
import os
import sys

import pytest
from structlog.testing import capture_logs

from stirloop.runtime.timing.realtime import RealtimeSettings, real_time
from tests.tools import require


def test_garbage_collection_and_affinity_are_set_and_given_back():
    require(hasattr(os, "sched_getaffinity"), "Linux")
    before = os.sched_getaffinity(0), sys.getswitchinterval()
    with real_time(RealtimeSettings(cpus=[min(before[0])])):
        assert (gc.isenabled(), os.sched_getaffinity(0)) == (False, {min(before[0])})
    assert gc.isenabled()
    assert os.sched_getaffinity(0) == before[0]
    assert sys.getswitchinterval() == pytest.approx(before[1], abs=2e-6)


def test_what_is_not_permitted_is_said_plainly_and_the_run_goes_on(monkeypatch):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse, raising=False)
    with capture_logs() as logs, real_time(RealtimeSettings(priority=20, cpus=[4000])):
        cpus, priority = (entry["event"] for entry in logs)
    assert cpus.startswith("realtime.cpus is ignored")
    assert priority.startswith("realtime.priority is ignored")
    assert "LimitRTPRIO" in priority
