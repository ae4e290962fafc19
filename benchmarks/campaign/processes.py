"""Processes for the trials in real time."""

import multiprocessing
import os
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

# Forking from a process that has these makes a start cost milliseconds instead of seconds.
_PRELOADED = [
    "benchmarks.campaign.freezes",
    "stirloop.cli.watching",
    "stirloop.reports.run",
    "stirloop.runtime.operation.plant_execution",
    "stirloop.controllers.dmc.linear",
    "stirloop.controllers.estimators.ekf",
    *(f"stirloop.drivers.{name}" for name in ("opcua.server", "opcua.client", "modbus.tcp")),
]


def spawn(target: Callable[[Any], None], argument: object, log: Path) -> BaseProcess:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    child = context.Process(target=_logged, args=(log, dict(os.environ), target, argument))
    child.start()
    return child


def _logged(
    log: Path, environment: dict[str, str], target: Callable[[Any], None], argument: object
) -> None:
    os.environ.update(environment)
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    target(argument)
