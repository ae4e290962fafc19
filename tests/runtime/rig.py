"""Runs of the campaign's small reactor: T = u = 50 at rest, u from 10 to 90, and safe at 20."""

import asyncio
import contextlib
import math
import socket
import subprocess
import sys
import time
from pathlib import Path

import tomlkit

from benchmarks.reactor import TUNINGS, tables
from stirloop.runtime.operation.plant_execution import PlantExecution
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.replay.replay import Replay
from stirloop.runtime.run import Recording
from stirloop.runtime.sources import Sources

LAWS = list(TUNINGS)
PATIENCE_S = 90


def reactor(law="pid", *events, top=None, **keys):
    """`top` has keys of the run, and the rest are the loop's."""
    return tables(law, **keys) | {"duration": "30 s", "events": list(events)} | (top or {})


def endless(law="pid", *events, top=None, **keys):
    run = reactor(law, *events, top={"speed": 20} | (top or {}), **keys)
    del run["duration"]
    return run


def at(seconds, **change):
    return {"at": f"{seconds} s", **change}


def fault(seconds, kind, lasts, **keys):
    return at(seconds, fault={"kind": kind, "duration": f"{lasts} s", **keys})


def limited(**keys):
    return {"u": {"min": 10, "max": 90, "safe": 20} | keys}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def link(protocol, signals=("T", "u"), port=1, specials=("heartbeat",)):
    def tag(place, name):
        if protocol == "serial":
            command = (
                {"command": f"SET_{place} {{value:.6f}}"} if name in ("u", "heartbeat") else {}
            )
            return {"query": f"GET_{place}", **command}
        return {"node": f"ns=2;s={name}"} if protocol == "opc.tcp" else {"address": 2 * place}

    found = {name: tag(place, name) for place, name in enumerate((*signals, *specials))}
    where = f"127.0.0.1:{port}" if protocol.endswith("tcp") else "/no/such/port"
    own = {"set_reply": "OK"} if protocol == "serial" else {}
    own |= {name: found.pop(name) for name in specials}
    return {"url": f"{protocol}://{where}", "timeout": "20 s", "tags": found, **own}


def write(folder, run, name="run.toml"):
    folder = Path(folder)
    (folder / "model.toml").write_text(tomlkit.dumps(run["model"]))
    (folder / name).write_text(tomlkit.dumps(run | {"model": "model.toml"}))
    return folder / name


def execution(folder, run, plant="simulated", speed=None, resume=False, resume_from=None):
    """`run` is tables or a file."""
    file = run if isinstance(run, Path) else write(folder, run)
    record = folder / f"{len(list(folder.glob('*.sqlite')))}.sqlite"
    return PlantExecution(
        Plan(Sources.read(file)), record, plant, speed, durable=False, resume=resume_from or resume
    )


def simulate(folder, run, plant="simulated"):
    return Recording(asyncio.run(execution(folder, run, plant, math.inf).run()))


@contextlib.asynccontextmanager
async def running(session):
    """Yields the task, after each loop's first tick. Leaving stops the run."""
    task = asyncio.create_task(session.run())
    try:
        await until(
            lambda: task.done() or (session.loops and all(x.row for x in session.loops.values()))
        )
        yield task
    finally:
        session.stop()
        await asyncio.wait([task])
    if not task.cancelled():
        task.result()


async def until(holds):
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        assert time.monotonic() < deadline, "waited in vain"
        await asyncio.sleep(0.01)


async def replayed(store):
    result = await Replay(store, None, store.path.with_suffix(".replay")).run()
    assert all(loop["ticks"] for loop in result["loops"].values())
    return result


async def assert_replays(store):
    result = await replayed(store)
    assert result["identical"], result


def modes(record):
    """The mode at the first tick and at each change."""
    names, times = record["mode"].tolist(), record["time_s"].tolist()
    return [(times[i], name) for i, name in enumerate(names) if not i or name != names[i - 1]]


def alarms(recording, name):
    """(time, active) at each change of the alarm."""
    found = [e for e in recording.events if e.kind == "alarm" and e.data["name"] == name]
    return [(event.time_s, event.data["active"]) for event in found]


@contextlib.contextmanager
def command(*arguments, cwd):
    """`stirloop` in a process of its own, with its output piped."""
    line = [sys.executable, "-m", "stirloop", *map(str, arguments)]
    with subprocess.Popen(line, cwd=cwd, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()
