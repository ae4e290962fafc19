"""The state of a law and its estimator, as plain values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.estimators.simulation import Simulation
from stirloop.controllers.law import Law


def save(law: Law[Any], estimator: Simulation | None, *, thinned: bool) -> dict[str, Any]:
    saved: dict[str, Any] = {"time": law.sample.time, "law": _lists(law.memory)}
    saved["measured"] = [float(y) if y == y else None for y in law.sample.measured]
    if estimator:
        saved |= {"estimator": _lists(estimator.memory), **estimator.history(thinned=thinned)}
    return saved


def restore_memory(memory: Mapping[str, Array], saved: Mapping[str, Any]) -> None:
    """What no longer fits, as after a retuning, is left as it is."""
    for name, array in memory.items():
        if name in saved and np.shape(saved[name]) == array.shape:
            array[...] = saved[name]


def restore_estimator(estimator: Simulation, saved: Mapping[str, Any]) -> None:
    restore_memory(estimator.memory, saved["estimator"])
    estimator.restore_history(saved)


def _lists(memory: Mapping[str, Array]) -> dict[str, Any]:
    return {name: array.tolist() for name, array in memory.items()}
