"""Every test must end the tasks, threads and processes that it starts."""

import asyncio
import contextlib
import os
import threading
import time

import psutil
import pytest
import pytest_asyncio

_MARK = "STIRLOOP_TEST_OF"
_GRACE_S = 20
# Dask keeps its pool, and the loop of a client that failed to connect, until the process ends.
_FOR_GOOD = "Dask-Offload", "IO loop"
_BEFORE = pytest.StashKey()


def pytest_configure():
    """The mark finds an orphan too, which is nobody's child any more."""
    os.environ[_MARK] = str(os.getpid())


@pytest.fixture(autouse=True)
def _no_leaks(request):
    """Fixtures of a wider scope are set up by now, so what they own does not count."""
    request.node.stash[_BEFORE] = set(psutil.pids()), set(threading.enumerate())
    if pytest_asyncio.is_async_test(request.node):
        request.getfixturevalue("_no_leaked_tasks")


@pytest_asyncio.fixture
async def _no_leaked_tasks():
    before = asyncio.all_tasks()
    yield
    await asyncio.sleep(0)
    leaked = asyncio.all_tasks() - before - {asyncio.current_task()}
    assert not [task for task in leaked if "pytest_asyncio" not in repr(task)]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    yield
    if _BEFORE in item.stash:
        _assert_ended(*item.stash[_BEFORE])


def _assert_ended(pids, threads):
    deadline = time.monotonic() + _GRACE_S
    while left := [*_processes(set(psutil.pids()) - pids), *_threads(threads)]:
        assert time.monotonic() < deadline, f"still running: {left}"
        time.sleep(0.01)


def _threads(before):
    new = set(threading.enumerate()) - before
    return [thread for thread in new if not thread.name.startswith(_FOR_GOOD)]


def _processes(pids):
    for pid in pids:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.environ().get(_MARK) == str(os.getpid()):
                line = " ".join(process.cmdline())
                if "resource_tracker" not in line:  # multiprocessing's, which ends with us
                    yield line
