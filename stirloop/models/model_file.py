"""Model files: their tables, and how they become a Model."""

import graphlib
import math
from typing import Annotated, Any, Literal, Self

import casadi as ca
from pydantic import BeforeValidator, model_validator

from stirloop.base import capacity
from stirloop.base.document import Document
from stirloop.base.errors import InputError, Problems, under
from stirloop.base.settings import Limit, Number, Settings
from stirloop.models.expressions import KEYWORDS, NAME, Expression
from stirloop.models.model import Model, Variable

# A signal of one of these names would collide with a column of every recording.
_COLUMN_NAMES = frozenset({"time_s", "mode", "lateness_s", "compute_s"})


class _Quantity(Settings):
    unit: str = ""
    description: str = ""
    min: Limit = -math.inf
    max: Limit = math.inf

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min > self.max:
            raise ValueError(f"lower limit {self.min:g} is above upper limit {self.max:g}")
        return self


class ParameterSettings(_Quantity):
    value: Number


class SignalSettings(_Quantity):
    initial: Number


def _or_bare(key: str, table: type[Settings]) -> BeforeValidator:
    return BeforeValidator(
        lambda entry: entry if isinstance(entry, dict) else {key: entry},
        json_schema_input_type=float | table,
    )


def _as_text(value: object) -> object:
    return repr(value) if type(value) in (int, float) else value


_Formula = Annotated[str, BeforeValidator(_as_text, json_schema_input_type=str | float)]
_Signal = Annotated[SignalSettings, _or_bare("initial", SignalSettings)]


class ModelFile(Settings):
    """A process model: dx/dt for each state, in terms of states, inputs and parameters."""

    description: str = ""
    time_unit: Literal["s", "min", "h"]
    """The unit of time in the derivatives."""
    parameters: dict[str, Annotated[ParameterSettings, _or_bare("value", ParameterSettings)]] = {}
    states: dict[str, _Signal]
    inputs: dict[str, _Signal]
    definitions: dict[str, _Formula] = {}
    """Named expressions, in any order."""
    derivatives: dict[str, _Formula]
    outputs: dict[str, _Formula] = {}
    """Outputs other than the states."""


def build_model(document: Document) -> Model:
    """The model in `document`; an InputError lists what is wrong with it."""
    with document.locating():
        if "loops" in document.data or "model" in document.data:
            raise InputError("this is a run file; a model file has [states] and [derivatives]")
        tables = ModelFile.parse(document.data)
        _check_names(tables)
        model = _assemble(document, tables)
        require_finite_start(model)
        return model


def require_finite_start(model: Model) -> None:
    """Refuse initial values at which the equations cannot be evaluated."""
    start = model.initial_state, model.initial_inputs, model.parameter_values
    rates = model.function("start", [model.rhs])(*start).full().ravel()
    problems = Problems()
    for name, rate in zip(model.state_names, rates, strict=True):
        if not math.isfinite(rate):
            problems.add(
                f"derivatives.{name}",
                f"is {rate} at the initial values; look for a division by zero, "
                "or a root or logarithm of a negative number",
            )
    problems.raise_any()


def _check_names(tables: ModelFile) -> None:
    for table in ("states", "inputs", "outputs", "parameters", "definitions"):
        limit = getattr(capacity, table.upper())
        capacity.require_at_most(len(getattr(tables, table)), limit, table, table)
    problems = Problems()
    if not tables.states:
        problems.add("states", "needs at least one state")
    owners: dict[str, str] = {}
    for table in ("parameters", "states", "inputs", "definitions", "outputs"):
        for name in getattr(tables, table):
            key = f"{table}.{name}"
            exposes = table == "outputs" and tables.outputs[name].strip() == name
            if not NAME.fullmatch(name) or name in KEYWORDS:
                problems.add(key, "is not a usable name; use letters, digits and _")
            elif name in _COLUMN_NAMES and table in ("states", "inputs", "outputs"):
                problems.add(key, "is the name of a recorded column; choose another")
            elif name in owners and not (exposes and owners[name] != "inputs"):
                problems.add(key, f"is already a name in [{owners[name]}]; choose another")
            owners.setdefault(name, table)
    problems.require_known("derivatives", tables.derivatives, tables.states, "state")
    for name in tables.states:
        if name not in tables.derivatives:
            problems.add(f"derivatives.{name}", "is required: every state needs its derivative")
    problems.raise_any()


def _assemble(document: Document, tables: ModelFile) -> Model:
    symbols = {
        name: ca.SX.sym(name) for name in (*tables.parameters, *tables.states, *tables.inputs)
    }

    def column(names: Any) -> Any:
        return ca.vertcat(ca.SX(0, 1), *(symbols[name] for name in names))

    problems = Problems()
    for name, (key, expression) in _named_expressions(tables, symbols).items():
        with problems.under(key):
            symbols[name] = expression.build(symbols)
        symbols.setdefault(name, ca.SX(0))  # stands in for a failed one, so its users are checked
    rates = []
    for name in tables.states:
        with problems.under(f"derivatives.{name}"):
            rates.append(Expression(tables.derivatives[name]).build(symbols))
    problems.raise_any()

    drift = ca.SX.sym("drift", len(rates))
    return Model(
        source=document,
        description=tables.description,
        time_unit=tables.time_unit,
        states=_signals(tables.states),
        inputs=_signals(tables.inputs),
        parameters=tuple(
            Variable(name, item.value, item.unit, item.min, item.max)
            for name, item in tables.parameters.items()
        ),
        x=column(tables.states),
        u=column(tables.inputs),
        p=ca.vertcat(column(tables.parameters), drift),
        rhs=ca.vertcat(*rates) + drift,
        outputs={name: symbols[name] for name in (*tables.states, *tables.outputs)},
        symbols=symbols,
    )


def _named_expressions(
    tables: ModelFile, symbols: dict[str, Any]
) -> dict[str, tuple[str, Expression]]:
    """Definitions and outputs with their keys, each after those that it uses."""
    named: dict[str, tuple[str, Expression]] = {}
    for table in ("definitions", "outputs"):
        for name, text in getattr(tables, table).items():
            if name not in symbols and name not in named:
                with under(f"{table}.{name}"):
                    named[name] = f"{table}.{name}", Expression(text)
    uses = {name: [n for n in item.names if n in named] for name, (_, item) in named.items()}
    try:
        return {name: named[name] for name in graphlib.TopologicalSorter(uses).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        message = f"circular definition: {' -> '.join(cycle[:20])}; write one without the others"
        raise InputError(message, named[cycle[0]][0]) from None


def _signals(table: dict[str, SignalSettings]) -> tuple[Variable, ...]:
    return tuple(
        Variable(name, item.initial, item.unit, item.min, item.max) for name, item in table.items()
    )
