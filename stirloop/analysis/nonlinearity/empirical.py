"""Empirical gramians (Hahn and Edgar 2001, eqs 4 and 5), in signals scaled by steady values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.runs import Run, Runner
from stirloop.analysis.nonlinearity.sampling import Stretch, free_response, trapezoid_weights
from stirloop.base.arrays import Array
from stirloop.models.linear import LinearModel


@dataclass(frozen=True)
class Experiment:
    """How the runs are excited and sampled, in the model's time unit."""

    pulse_time: float
    """A pulse of size c has the area c * steady input * pulse_time."""
    during_pulse: Stretch
    after_pulse: Sequence[Stretch]
    after_displacement: Sequence[Stretch]

    @property
    def pulse_width(self) -> float:
        return self.during_pulse.step * self.during_pulse.samples


@dataclass(frozen=True)
class Gramian:
    """`matrix` is None if a run had no finite solution. The rest name the runs that went wrong."""

    matrix: Array | None
    failed: tuple[str, ...]
    unsettled: tuple[str, ...]


def scaled_linear(point: OperatingPoint) -> LinearModel:
    x, u, y = point.state_scales, point.input_scales, point.output_scales[:, None]
    a, b, c, d = point.linear.a, point.linear.b, point.linear.c, point.linear.d
    return LinearModel(a * x / x[:, None], b * u / x[:, None], c * x / y, d * u / y)


class EmpiricalGramians:
    """Each gramian is the mean over a perturbation of +size and one of -size."""

    def __init__(self, point: OperatingPoint, experiment: Experiment) -> None:
        self._point, self._experiment = point, experiment
        self._linear = scaled_linear(point)
        self._runner = Runner(point)
        self._pulse_weights = trapezoid_weights([experiment.during_pulse, *experiment.after_pulse])
        self._displacement_weights = trapezoid_weights(experiment.after_displacement)

    def controllability(self, size: float) -> Gramian:
        """From a pulse in each input in turn."""
        point, experiment = self._point, self._experiment
        rest = np.zeros(len(point.model.states))
        area = size * experiment.pulse_time
        heights = point.input_scales * area / experiment.pulse_width
        jumps = np.minimum(np.abs(self._linear.b).max(axis=0) * area, size)
        total, outcomes = np.zeros((len(rest), len(rest))), _Outcomes()
        for column, index in enumerate(point.input_indices):
            for sign in (1, -1):
                inputs = point.steady.inputs.copy()
                inputs[index] += sign * heights[column]
                pulse = inputs, experiment.during_pulse
                run = self._runner.run(rest, jumps[column], experiment.after_pulse, pulse)
                label = f"a pulse {_direction(sign * heights[column])} in {point.inputs[column]}"
                if outcomes.note(label, run, run.states):
                    weights = self._pulse_weights[: run.states.shape[1]]
                    total += run.states * weights @ run.states.T
        return outcomes.gramian(total / (2 * area**2))

    def observability(self, size: float) -> Gramian:
        """From a displacement of each state in turn."""
        names, weights = self._point.model.state_names, self._displacement_weights
        scales = self._point.state_scales
        total, outcomes = np.zeros((len(names), len(names))), _Outcomes()
        for sign in (1, -1):
            outputs = np.zeros((len(names), len(self._point.outputs), len(weights)))
            for index, start in enumerate(sign * size * np.eye(len(names))):
                run = self._runner.run(start, size, self._experiment.after_displacement)
                label = f"moving {names[index]} {_direction(sign * scales[index])}"
                if outcomes.note(label, run, run.outputs):
                    length = run.outputs.shape[1]
                    outputs[index, :, :length] = run.outputs * np.sqrt(weights[:length])
            rows = outputs.reshape(len(names), -1)
            total += rows @ rows.T
        return outcomes.gramian(total / (2 * size**2))

    def of_linear_model(self) -> tuple[Array, Array]:
        """Both gramians as the same pulse and the same samples give them for the linearisation."""
        a, b, c = self._linear.a, self._linear.b, self._linear.c
        experiment, (count, inputs) = self._experiment, b.shape
        driven = np.block([[a, b], [np.zeros((inputs, count + inputs))]])
        start = np.eye(count + inputs)[:, count:] / experiment.pulse_width
        during = free_response(driven, start, [experiment.during_pulse])[:, :count]
        after = free_response(a, during[-1], experiment.after_pulse)
        seen = free_response(a.T, c.T, experiment.after_displacement)
        return (
            _weighted_square(np.concatenate([during, after[1:]]), self._pulse_weights),
            _weighted_square(seen, self._displacement_weights),
        )


def _weighted_square(samples: Array, weights: Array) -> Array:
    return np.tensordot(samples * weights[:, None, None], samples, axes=([0, 2], [0, 2]))


def _direction(change: float) -> str:
    return "up" if change > 0 else "down"


class _Outcomes:
    def __init__(self) -> None:
        self._failed: list[str] = []
        self._unsettled: list[str] = []

    def note(self, label: str, run: Run, used: Array) -> bool:
        """Whether the part of the run that is `used` can be squared."""
        if not np.abs(used).max() < 1e100:
            self._failed.append(label)
            return False
        if not run.returned:
            self._unsettled.append(label)
        return True

    def gramian(self, matrix: Array) -> Gramian:
        return Gramian(
            None if self._failed else matrix, tuple(self._failed), tuple(self._unsettled)
        )
