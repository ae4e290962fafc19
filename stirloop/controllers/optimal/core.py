"""The compiled core, bound to one loop's arrays: simulate a plan, and improve it by one step."""

import ctypes
import math
from ctypes import c_double, c_int, c_void_p
from enum import IntEnum
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.controllers.law import Design, Sample
from stirloop.controllers.optimal.problem import KEPT, LIMIT_WEIGHT, ControlProblem
from stirloop.controllers.optimal.source import source
from stirloop.models.compiler import load_library
from stirloop.models.model import Model

# The error allowed in a step of the prediction, as a share of the change that the step makes.
_ACCURACY_PER_TOLERANCE, _FINEST_ACCURACY, _COARSEST_ACCURACY = 50.0, 1e-5, 5e-3
# Below this many operations in a prediction of one step a sample, more steps cost next to nothing.
_CHEAP_WORK = 2000
_NONE = 1e300
_ARRAYS = """state inputs parameters state_scales previous goal offset input_limits output_limits
    weights move_weights spans limit_scales constants reserves guarded tuned_blocks single_blocks
    blocks plan outputs chosen_plan chosen_outputs store samples stages limits scratch"""
_NUMBERS = """sample_time accuracy tolerance kept limit_weight cost excess peak penalty damping
    worst_peak"""
_COUNTS = """horizon tuned_count block_count limit_count constant_count most_iterations reach
    is_convex diverges integrates holds_first_move is_warm is_linearised active_limits
    iterations gave_way worst_side"""
_SIGNATURES = {
    "predict": (c_int, c_int, c_double, c_double),
    "improve": (),
    "condense": (c_void_p,),
    "start": (),
    "solve": (),
    "vet": (c_void_p, c_int),
    "can_wait": (),
    "forget_escapes": (),
    "has_escape": (c_int,),
}


class _Problem(ctypes.Structure):
    """As in native/problem.c."""

    _fields_ = [
        (name, kind)
        for names, kind in (
            (f"{_ARRAYS} out_of_time", c_void_p),
            (_NUMBERS, c_double),
            (_COUNTS, c_int),
        )
        for name in names.split()
    ]


class Progress(IntEnum):
    IMPROVED = 0
    CONVERGED = 1
    STUCK = 2


class Core:
    """It predicts from the sample's state. Write a plan into `plan`, `predict`, then `improve`.

    Its own folder calls the rest of `library` with `address`, and sets that up through `native`.
    """

    def __init__(
        self, problem: ControlProblem, design: Design, sample: Sample, tolerance: float
    ) -> None:
        model, horizon = design.model, problem.horizon
        inputs, outputs = len(problem.spans), len(problem.outputs)
        self.problem, self.tolerance = problem, tolerance
        self.plan = np.zeros((horizon, inputs))
        self.outputs = np.zeros((horizon, outputs))
        """The model's, after each sample of the last plan that was within its bars."""
        library, self.back_end = load_library(source(model, design.manipulated, problem.outputs))
        self.library = library
        for name, arguments in _SIGNATURES.items():
            getattr(library, name).argtypes = (c_void_p, *arguments)
        if library.size_of(0) != ctypes.sizeof(_Problem):
            raise RuntimeError("the core's structure differs between C and Python")
        self.native: Any = _Problem(
            sample_time=design.model_step,
            accuracy=_accuracy(model, horizon, tolerance),
            tolerance=tolerance,
            kept=KEPT,
            limit_weight=LIMIT_WEIGHT,
            horizon=horizon,
            tuned_count=len(problem.blocks),
        )
        self.address = ctypes.addressof(self.native)
        self._arrays: dict[str, NDArray[Any]] = {}
        self.bind(
            **{name: item for name, item in vars(problem).items() if np.ndarray is type(item)}
        )
        self.bind(
            state=sample.state,
            inputs=sample.inputs,
            parameters=sample.parameters,
            state_scales=model.state_scales,
            plan=self.plan,
            outputs=self.outputs,
            tuned_blocks=np.array(problem.blocks, dtype=c_int),
            single_blocks=np.ones(horizon, dtype=c_int),
        )
        limits = horizon * (4 * inputs + 2 * outputs)
        counts = {"samples": horizon, "stages": horizon, "limits": limits, "scratch": 1}
        for kind, (name, count) in enumerate((counts | {"store": horizon}).items(), start=1):
            self.bind(**{name: np.zeros((count, math.ceil(library.size_of(kind) / 8)))})
        library.start(self.address)

    def bind(self, **arrays: NDArray[Any]) -> None:
        """Give the C code these arrays, and keep them alive."""
        for name, array in arrays.items():
            if not array.flags.c_contiguous or name not in _ARRAYS.split():
                raise RuntimeError(f"the core cannot take this array as {name}")
            self._arrays[name] = array
            setattr(self.native, name, array.ctypes.data)

    def predict(self, *, slopes: bool = False) -> bool:
        """Average `plan` over the problem's blocks, limit it and run it.

        Returns False if the model has no solution. `slopes` saves time if `improve` is to follow.
        """
        native = self.native
        native.blocks, native.block_count = native.tuned_blocks, native.tuned_count
        native.holds_first_move = False
        return bool(self.library.predict(self.address, 0, slopes, _NONE, _NONE))

    def improve(self) -> Progress:
        """One Gauss-Newton step from the plan that was last predicted or improved."""
        return Progress(self.library.improve(self.address))

    def slopes(self) -> Array:
        """Of all `outputs` to each block's inputs, after a `predict` with slopes."""
        matrix = np.zeros((self.outputs.size, self.native.block_count * self.plan.shape[1]))
        self.library.condense(self.address, matrix.ctypes.data)
        return matrix


def require_room(design: Design, outputs: int, horizon: int) -> None:
    """Call it before any slow work on the model."""
    model = design.model
    states, inputs = len(model.states), len(design.manipulated)
    couplings = ca.jacobian_sparsity(model.rhs, model.x).nnz()
    what = "dependencies of a derivative on a state"
    capacity.require_at_most(couplings, capacity.MODEL_SLOPES, what, "model")
    entries = horizon * (states + outputs) * (states + inputs)
    capacity.require_at_most(entries, capacity.PREDICTION_ENTRIES, "slopes", "prediction_horizon")


def _accuracy(model: Model, horizon: int, tolerance: float) -> float:
    work = horizon * (1 + len(model.states)) * model.function("rate", [model.rhs]).n_instructions()
    affordable = _COARSEST_ACCURACY * min(1.0, work / _CHEAP_WORK) ** 3
    return float(max(min(_ACCURACY_PER_TOLERANCE * tolerance, affordable), _FINEST_ACCURACY))
