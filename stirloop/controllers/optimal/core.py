"""The compiled core, bound to one loop's arrays: simulate a plan, and improve it by one step."""

import ctypes
import math
from collections.abc import Sequence
from ctypes import c_double, c_int, c_void_p
from enum import IntEnum

import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.controllers.law import Design, Sample
from stirloop.controllers.optimal.problem import KEPT, LIMIT_WEIGHT, ControlProblem, Score
from stirloop.controllers.optimal.source import source
from stirloop.models.compiler import load_library
from stirloop.models.model import Model

# The error allowed in a step of the prediction, as a share of the change that the step makes.
_ACCURACY_PER_TOLERANCE, _FINEST_ACCURACY, _COARSEST_ACCURACY = 50.0, 1e-5, 5e-3
# Below this many operations in a prediction of one step a sample, more steps cost next to nothing.
_CHEAP_WORK = 2000
_NONE = 1e300
_POINTERS = """state inputs parameters state_scales previous goal offset input_limits output_limits
    weights move_weights spans limit_scales plan outputs blocks samples stages limits scratch"""
_NUMBERS = "sample_time accuracy tolerance kept limit_weight cost excess peak penalty damping"
_COUNTS = "horizon block_count limit_count holds_first_move is_linearised knows_active_limits"
_SIGNATURES = {
    "predict": (c_int, c_int, c_double, c_double),
    "improve": (),
    "remember": (),
    "condense": (c_void_p,),
    "look_ahead": (c_void_p, c_int, c_void_p, c_double, c_int, c_void_p, c_int, c_double),
}


class _Problem(ctypes.Structure):
    """As in native/problem.c."""

    _fields_ = [
        (name, kind)
        for names, kind in ((_POINTERS, c_void_p), (_NUMBERS, c_double), (_COUNTS, c_int))
        for name in names.split()
    ]


class Progress(IntEnum):
    IMPROVED = 0
    CONVERGED = 1
    STUCK = 2


class Core:
    """It predicts from the sample's state. Write a plan into `plan`, `predict`, then `improve`."""

    def __init__(
        self, problem: ControlProblem, design: Design, sample: Sample, tolerance: float
    ) -> None:
        model, horizon = design.model, problem.horizon
        states, inputs, outputs = len(model.states), len(problem.spans), len(problem.outputs)
        entries = horizon * (states + outputs) * (states + inputs)
        capacity.require_at_most(
            entries, capacity.PREDICTION_ENTRIES, "slopes", "prediction_horizon"
        )
        self.problem, self.tolerance = problem, tolerance
        self.plan = np.zeros((horizon, inputs))
        self.outputs = np.zeros((horizon, outputs))
        """The model's, after each sample of the last plan that was within its bars."""
        self._library = library = load_library(source(model, design.manipulated, problem.outputs))
        for name, arguments in _SIGNATURES.items():
            getattr(library, name).argtypes = (c_void_p, *arguments)
        if library.size_of(0) != ctypes.sizeof(_Problem):
            raise RuntimeError("the core's structure differs between C and Python")
        counts = {"samples": horizon, "stages": horizon, "scratch": 1}
        counts["limits"] = horizon * (4 * inputs + 2 * outputs)
        self._blocks = np.zeros(horizon, dtype=c_int)
        self._arrays = vars(problem) | {
            "state": sample.state,
            "inputs": sample.inputs,
            "parameters": sample.parameters,
            "state_scales": model.state_scales,
            "plan": self.plan,
            "outputs": self.outputs,
            "blocks": self._blocks,
        }
        for kind, name in enumerate(("samples", "stages", "limits", "scratch"), start=1):
            self._arrays[name] = np.zeros((counts[name], math.ceil(library.size_of(kind) / 8)))
        if not all(self._arrays[name].flags.c_contiguous for name in _POINTERS.split()):
            raise RuntimeError("the core needs contiguous arrays")
        self._native = _Problem(
            *(self._arrays[name].ctypes.data for name in _POINTERS.split()),
            sample_time=design.model_step,
            accuracy=_accuracy(model, horizon, tolerance),
            tolerance=tolerance,
            kept=KEPT,
            limit_weight=LIMIT_WEIGHT,
            horizon=horizon,
        )
        self._address = ctypes.addressof(self._native)
        self._blocks_in_use: Sequence[int] = ()
        self._lead, self._target = np.zeros_like(self.plan), np.zeros(inputs)
        self._peaks = np.zeros(2 * outputs)
        self._ahead = [array.ctypes.data for array in (self._lead, self._target, self._peaks)]

    @property
    def score(self) -> Score:
        native = self._native
        return Score(native.cost, native.excess, native.peak)

    def predict(
        self,
        blocks: Sequence[int],
        bars: tuple[float, float] = (_NONE, _NONE),
        *,
        slopes: bool = False,
        on_course: bool = False,
        holds_first_move: bool = False,
    ) -> bool:
        """Average `plan` over the blocks, limit it and run it.

        Returns False if it passes the `bars` on its cost and excess. `slopes` saves time if
        `improve` is to follow. `on_course` corrects it towards the plan that was remembered.
        """
        if blocks is not self._blocks_in_use:
            self._blocks[: len(blocks)] = self._blocks_in_use = blocks
            self._native.block_count = len(blocks)
        self._native.holds_first_move = holds_first_move
        return bool(self._library.predict(self._address, on_course, slopes, *bars))

    def improve(self) -> Progress:
        """One Gauss-Newton step from the plan that was last predicted or improved."""
        return Progress(self._library.improve(self._address))

    def remember(self) -> None:
        """Keep the states and feedback of the plan that has just converged, for the next sample."""
        self._library.remember(self._address)

    def slopes(self) -> Array:
        """Of all `outputs` to each block's inputs, after a `predict` with slopes."""
        matrix = np.zeros((self.outputs.size, len(self._blocks_in_use) * self.plan.shape[1]))
        self._library.condense(self._address, matrix.ctypes.data)
        return matrix

    def look_ahead(
        self, lead: Array, target: Array, haste: float, reach: int, side: int, bar: float
    ) -> list[float]:
        """Follow the rows of `lead`, then move to `target` and hold it, for `reach` samples in all.

        `haste` is the share of the rate limits to use. Returns the highest excess on each side:
        the lower limits, then the upper ones. Once that of `side` is above the bar, it stops.
        """
        self._lead[: len(lead)], self._target[:] = lead, target
        rows, held, peaks = self._ahead
        self._library.look_ahead(
            self._address, rows, len(lead), held, haste, reach, peaks, side, bar
        )
        found: list[float] = self._peaks.tolist()
        return found


def _accuracy(model: Model, horizon: int, tolerance: float) -> float:
    work = horizon * (1 + len(model.states)) * model.function("rate", [model.rhs]).n_instructions()
    affordable = _COARSEST_ACCURACY * min(1.0, work / _CHEAP_WORK) ** 3
    return float(max(min(_ACCURACY_PER_TOLERANCE * tolerance, affordable), _FINEST_ACCURACY))
