"""A process model: named signals and symbolic equations."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.base.document import Document
from stirloop.base.durations import SECONDS_PER
from stirloop.base.errors import InputError, Problems, unknown
from stirloop.models.c_code import c_function


@dataclass(frozen=True)
class Variable:
    """A parameter, or a state or input with its initial value."""

    name: str
    value: float
    unit: str = ""
    min: float = -math.inf
    max: float = math.inf

    @property
    def scale(self) -> float:
        """A typical size: the value, or for a value of zero the width of the range, or 1."""
        width = self.max - self.min
        return abs(self.value) or (width if 0 < width < math.inf else 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """dx/dt = rhs(x, u, p) per `time_unit`, with outputs y(x, u, p). Every state is an output.

    After the named parameters, p has one *drift* per state, which is added to that state's
    derivative. Drifts are zero unless an estimator uses them to account for model error.
    """

    source: Document
    description: str
    time_unit: str
    states: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    parameters: tuple[Variable, ...]
    x: Any
    u: Any
    p: Any
    rhs: Any
    outputs: Mapping[str, Any]
    """Name to expression, the states first."""
    symbols: Mapping[str, Any]
    """Every name that an expression may use."""

    def __repr__(self) -> str:
        return f"Model({self.source.name!r}, states={self.state_names}, inputs={self.input_names})"

    @cached_property
    def seconds_per_unit(self) -> float:
        return SECONDS_PER[self.time_unit]

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.name for state in self.states)

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.inputs)

    @cached_property
    def parameter_names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.outputs)

    @cached_property
    def equations(self) -> bytes:
        """The `digest` of the rates and the outputs."""
        return self.digest(self.rhs, self.output_vector(self.outputs))

    @cached_property
    def values(self) -> tuple[tuple[float, float, float], ...]:
        """Each variable's value and range, without its name."""
        return tuple((v.value, v.min, v.max) for v in self.states + self.inputs + self.parameters)

    @property
    def initial_state(self) -> Array:
        return np.array([state.value for state in self.states], dtype=float)

    @property
    def initial_inputs(self) -> Array:
        return np.array([item.value for item in self.inputs], dtype=float)

    @property
    def parameter_values(self) -> Array:
        """The value of p: the named parameters, then zero drifts."""
        return np.array([item.value for item in self.parameters] + [0.0] * len(self.states))

    @property
    def state_scales(self) -> Array:
        return np.array([state.scale for state in self.states], dtype=float)

    def unit_of(self, name: str) -> str:
        return next((item.unit for item in self.states + self.inputs if item.name == name), "")

    def output_vector(self, names: Iterable[str]) -> Any:
        """The named outputs' expressions as one column."""
        return ca.vertcat(ca.SX(0, 1), *(self.outputs[name] for name in names))

    def input_vector(self, names: Iterable[str]) -> Any:
        """The named inputs' symbols as one column."""
        return ca.vertcat(ca.SX(0, 1), *(self.u[self.input_names.index(name)] for name in names))

    def function(self, name: str, results: Sequence[Any], *extra: Any) -> Any:
        """A CasADi function of (x, u, p, *extra) with dense results."""
        dense = [ca.densify(ca.SX(result)) for result in results]
        return ca.Function(name, [self.x, self.u, self.p, *extra], dense, {"cse": True})

    def digest(self, *expressions: Any) -> bytes:
        """Equal for the same operations on the same variables, whatever those are called."""
        function = self.function("digest", expressions)
        sizes = [len(group) for group in (self.states, self.inputs, self.parameters)]
        return hashlib.sha256(f"{sizes}{c_function(function)}".encode()).digest()

    @property
    def is_small(self) -> bool:
        """A simulated plant may be larger than a model whose matrices are worked with."""
        states, inputs = len(self.states), len(self.inputs)
        return states <= capacity.DESIGN_STATES and inputs <= capacity.DESIGN_INPUTS

    def require_small(self) -> None:
        if not self.is_small:
            raise InputError(
                f"has {len(self.states):,} states and {len(self.inputs):,} inputs, and the limits "
                f"for a law or an analysis are {capacity.DESIGN_STATES} and "
                f"{capacity.DESIGN_INPUTS}; give each loop a model of its own part of the plant",
                "model",
            )

    def output_function(self, names: Iterable[str]) -> Any:
        return self.function("outputs", [self.output_vector(names)])

    def outputs_at(self, names: Iterable[str], state: Array, inputs: Array) -> Array:
        """For a single evaluation; a `Kernel` is quicker for many."""
        return np.ravel(self.output_function(names)(state, inputs, self.parameter_values).full())

    def with_values(
        self,
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, float] | None = None,
    ) -> "Model":
        """The same equations with other parameters, initial states or initial inputs."""
        parameters, initial = parameters or {}, initial or {}
        problems = Problems()
        problems.require_known("parameters", parameters, self.parameter_names, "parameter")
        signals = self.state_names + self.input_names
        problems.require_known("initial", initial, signals, "state or input")
        problems.raise_any()
        return replace(
            self,
            parameters=_revalued(self.parameters, parameters),
            states=_revalued(self.states, initial),
            inputs=_revalued(self.inputs, initial),
        )

    def with_state_as_input(self, name: str) -> "Model":
        """The model that the outer loop of a cascade sees: a state that an inner loop holds."""
        if name not in self.state_names:
            raise InputError(unknown("input or state", name, self.input_names + self.state_names))
        held = self.state_names.index(name)
        kept = [index for index in range(len(self.states)) if index != held]
        dropped = len(self.parameters) + held
        return replace(
            self,
            states=tuple(self.states[index] for index in kept),
            inputs=(*self.inputs, self.states[held]),
            x=self.x[kept],
            u=ca.vertcat(self.u, self.x[held]),
            p=self.p[[index for index in range(self.p.numel()) if index != dropped]],
            rhs=self.rhs[kept],
            outputs={key: value for key, value in self.outputs.items() if key != name},
        )

    def with_lag(self, name: str, seconds: float) -> "Model":
        """The model behind a first-order actuator, whose position is the state NAME.position."""
        index = self.input_names.index(name)
        command, label = self.u[index], f"{name}.position"
        position, drift = ca.SX.sym(label), ca.SX.sym("drift")
        approach = (command - position) * (self.seconds_per_unit / seconds) + drift
        outputs = {key: ca.substitute(y, command, position) for key, y in self.outputs.items()}
        return replace(
            self,
            states=(*self.states, replace(self.inputs[index], name=label)),
            x=ca.vertcat(self.x, position),
            p=ca.vertcat(self.p, drift),
            rhs=ca.vertcat(ca.substitute(self.rhs, command, position), approach),
            outputs=outputs | {label: position},
        )


def _revalued(variables: tuple[Variable, ...], values: Mapping[str, float]) -> tuple[Variable, ...]:
    return tuple(replace(item, value=values.get(item.name, item.value)) for item in variables)
