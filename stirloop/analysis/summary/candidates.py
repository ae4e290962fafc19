"""The designs worth trying for one loop, the most suitable first."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from stirloop.analysis.summary.nonlinearity import Nonlinearity
from stirloop.analysis.summary.process import Kind, Process
from stirloop.analysis.summary.timing import Pace, round_down, time_constant, written
from stirloop.analysis.sweep.edits import law_keys
from stirloop.controllers.dmc.tuning import default_horizon

_LINEAR_TWINS = {"shortest_horizon": "imc", "model_state_feedback": "imc", "nonlinear_dmc": "dmc"}
_SAMPLES_PER_LAG = 10
_LONGEST_HORIZON, _MOVES = 60, 5


@dataclass(frozen=True)
class Candidate:
    law: str
    estimator: str
    sample_time: float
    tuning: dict[str, Any]
    response: float
    """Seconds."""
    slowed: float = 1.0
    """The response as a multiple of the first choice."""


def candidates(
    process: Process,
    measures: Nonlinearity,
    pace: Pace,
    table: Mapping[str, Any],
    sample_time: float,
) -> Iterator[Candidate]:
    """`table` and `sample_time` are the loop's as the user has it."""
    if table["law"] == "batch_target":  # no other law aims at the end of a batch
        tuning = {key: table[key] for key in table if key in law_keys(table["law"])}
        estimator = table.get("estimator", "model")
        yield Candidate(table["law"], estimator, sample_time, tuning, pace.response)
        return
    laws, estimators = _laws(process, measures, table), _estimators(process, table)
    # Needing every state measured is the last resort, unless the loop already has them.
    groups = [estimators] + ([] if "measured" in estimators or process.deadtime else [["measured"]])
    speeds = (1, 1 / 3, 3) if process.stable is not True else (1, 3, 1 / 3)
    for group in groups:
        for slowed, law, estimator in itertools.product(speeds, laws, group):
            if law != "imc" or estimator == "model":
                yield _tuned(process, table, law, estimator, pace.response, slowed)


def linear_twin(candidate: Candidate) -> Candidate | None:
    """The same design on the linearised model."""
    law = _LINEAR_TWINS.get(candidate.law)
    return replace(candidate, law=law) if law else None


def _laws(process: Process, measures: Nonlinearity, table: Mapping[str, Any]) -> list[str]:
    if not process.square or 0 in process.relative_orders.values() or table.get("output_limits"):
        return ["nonlinear_dmc"]
    linear = ["imc"] if measures.linear_throughout and process.stable else []
    if process.minimum_phase is False:
        return [*linear, *(["model_state_feedback"] if process.single else []), "nonlinear_dmc"]
    return [*linear, "shortest_horizon", "nonlinear_dmc"]


def _estimators(process: Process, table: Mapping[str, Any]) -> list[str]:
    read = {*process.outputs, *table.get("measure", ())} - {*table.get("infer", ())}
    has_states = table.get("estimator") == "measured" or read >= {*process.model.state_names}
    correcting = "measured" if has_states and not process.deadtime else "ekf"
    if process.kind is Kind.BATCH:
        return [correcting, "model"]
    if not process.stable:
        return [correcting]
    # A model that only runs alongside can fall off its branch while the plant does not.
    wary = process.has_folds or table.get("estimator", "model") != "model"
    return [correcting, "model"] if wary else ["model", correcting]


def _tuned(
    process: Process, table: Mapping[str, Any], law: str, estimator: str, base: float, slowed: float
) -> Candidate:
    order, lag = process.order, time_constant(process, base * slowed)
    if law != "nonlinear_dmc":
        sample_time = round_down(lag / order / _SAMPLES_PER_LAG)
        tuning: dict[str, Any] = {"time_constant": written(lag)}
        return Candidate(law, estimator, sample_time, tuning, lag * order, slowed)
    sample_time = round_down(lag * order / (_SAMPLES_PER_LAG / 2))
    horizon = default_horizon(process.linear, sample_time / process.model.seconds_per_unit)
    tuning = {"prediction_horizon": min(horizon, _LONGEST_HORIZON), "move_horizon": _MOVES}
    if len(process.outputs) > 1:
        tuning["output_weights"] = {y: float(f"{1 / process.size(y):.2g}") for y in process.outputs}
    if "output_limits" in table:
        tuning["output_limits"] = table["output_limits"]
    return Candidate(law, estimator, sample_time, tuning, lag * order, slowed)
