"""Runs for the pages to show."""

import asyncio
import contextlib

from stirloop.base.document import Document
from stirloop.runtime.operation.plant_execution import PlantExecution
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.sources import Sources
from stirloop.web.server import operator_page

MARKUP = "<img src=x onerror=alert(1)>"


def lag(name="level", events=(), **loop):
    """PI control of y = 2 u / (20 s + 1). A busy machine's missed ticks put it in no fault."""
    table = {
        "law": "pid",
        "gain": 0.5,
        "integral_time": "20 s",
        "sample_time": "2 s",
        "setpoint": {"y": 0},
        "manipulate": {"u": {"min": -5, "max": 5}},
        "faults": {"overruns": 100_000},
    }
    return {
        "model": "first_order",
        "plant": {"parameters": {"tau": 20}},
        "loops": {name: table | loop},
        "events": list(events),
    }


def execution(tables, folder, speed=50):
    plan = Plan(Sources(Document.of(tables, "test.toml"), folder, {}))
    return PlantExecution(plan, folder / "run.sqlite", speed=speed, durable=False)


@contextlib.asynccontextmanager
async def running(session):
    task = asyncio.create_task(session.run())
    try:
        await until(lambda: session.started.is_set() or task.done())
        yield
    finally:
        session.stop()
        await task


@contextlib.asynccontextmanager
async def served(session):
    async with operator_page(session) as url, running(session):
        yield url


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)
