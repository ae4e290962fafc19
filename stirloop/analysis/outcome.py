"""One simulated run, reduced to a result. Whatever goes wrong in it is a result too."""

import asyncio
import logging
import math
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path

import numpy as np
import structlog

from stirloop.base.errors import InputError
from stirloop.base.files import reason
from stirloop.runtime.operation.plant_execution import PlantExecution
from stirloop.runtime.plan.plan import Plan
from stirloop.runtime.recording.reader import Store
from stirloop.runtime.recording.summary import faults, summarise
from stirloop.runtime.sources import Sources

# CasADi's expressions must not be built in two threads at once, as a Dask worker would.
_ONE_AT_A_TIME = threading.Lock()


class Result(StrEnum):
    """From best to worst."""

    PASSED = "passed"
    FAILED = "failed"
    FAULT = "fault"
    DIVERGED = "diverged"
    REFUSED = "refused"
    CRASHED = "crashed"


@dataclass(frozen=True)
class Outcome:
    result: Result
    reason: str = ""
    iae: dict[str, float] = field(default_factory=dict)
    """By LOOP.OUTPUT."""
    expectations: tuple[bool, ...] = ()


def run_case(name: str, contents: Mapping[str, bytes]) -> Outcome:
    """Needs none of the files that the run names, so it can be sent to another machine."""
    try:
        with _ONE_AT_A_TIME, simulated(Sources.stored(name, contents)) as store:
            return outcome_of(store)
    except InputError as error:
        return Outcome(Result.REFUSED, refusal(error))
    except Exception as error:
        return Outcome(Result.CRASHED, f"{type(error).__name__}: {reason(error)}")


def refusal(error: InputError) -> str:
    """Without file and line, since the run was made from a file and is not that file."""
    return "; ".join(str(replace(problem, file="", line=None)) for problem in error.problems)


@contextmanager
def simulated(sources: Sources, seconds: float | None = None) -> Iterator[Store]:
    """The recording of a run that logs nothing. It lasts as long as the block.

    Raises TimeoutError if the run takes more than `seconds`.
    """
    with tempfile.TemporaryDirectory(prefix="stirloop-") as scratch:
        record = Path(scratch, "run.sqlite")
        with _silence(), np.errstate(all="ignore"):
            execution = PlantExecution(Plan(sources), record, speed=math.inf, durable=False)
            yield asyncio.run(asyncio.wait_for(execution.run(), seconds))


def outcome_of(store: Store) -> Outcome:
    summary = summarise(store)
    loops, verdicts = summary["loops"], summary["expectations"]
    faulted = faults(summary)
    unmet = [f"{item['name']}: {item['detail']}" for item in verdicts if not item["passed"]]
    if any("diverged" in problem for problem in summary["problems"]):
        result = Result.DIVERGED
    elif faulted or summary["problems"]:
        result = Result.FAULT
    else:
        result = Result.FAILED if unmet else Result.PASSED
    return Outcome(
        result,
        "; ".join([*summary["problems"], *faulted, *unmet]),
        {f"{n}.{y}": iae for n, loop in loops.items() for y, iae in loop.get("iae", {}).items()},
        tuple(item["passed"] for item in verdicts),
    )


@contextmanager
def _silence() -> Iterator[None]:
    before = structlog.get_config()["wrapper_class"]
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    try:
        yield
    finally:
        structlog.configure(wrapper_class=before)
