"""Timing contenders in turns, so that a machine's drift reaches them all alike."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar
from unittest import mock

import numpy as np
from numpy.typing import ArrayLike

from stirloop.models.compiler import find_compiler

Key = TypeVar("Key")
Outcome = TypeVar("Outcome")

BUILDS = {"compiled": True, "no compiler": False}


def in_rounds(
    contenders: Mapping[Key, Callable[[], Outcome]], rounds: int
) -> dict[Key, list[Outcome]]:
    """Each contender runs once a round. Every other round goes backwards."""
    outcomes: dict[Key, list[Outcome]] = {name: [] for name in contenders}
    for number in range(rounds):
        for name in list(contenders)[:: -1 if number % 2 else 1]:
            outcomes[name].append(contenders[name]())
    return outcomes


def spread(rounds: Iterable[ArrayLike]) -> dict[str, float]:
    """Of the times of all rounds together."""
    each = [np.ravel(item) for item in rounds]
    times = np.concatenate(each)
    median, high = np.percentile(times, [50, 99]).tolist()
    most = float(np.median(each, axis=0).max())  # a stall of the machine is no part of a move
    return {"median_s": median, "mean_s": float(times.mean()), "p99_s": high, "max_s": most}


def builds() -> list[str]:
    """The ways in which stirloop can run on this machine."""
    return [name for name, compiles in BUILDS.items() if find_compiler() or not compiles]


@contextlib.contextmanager
def built(build: str) -> Iterator[None]:
    with mock.patch.dict(os.environ, {} if BUILDS[build] else {"STIRLOOP_COMPILER": "none"}):
        yield
