"""The extended Kalman filter, for delayed, slow and missing measurements."""

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

from stirloop.base.arrays import Array
from stirloop.base.errors import Problems
from stirloop.controllers.estimators.delayed_output import DelayedOutput
from stirloop.controllers.estimators.simulation import Corrected
from stirloop.controllers.law import Design, Sample
from stirloop.controllers.settings import ControllerSettings
from stirloop.models.integrator import Integrator
from stirloop.models.kernel import Kernel

# Default standard deviations, as shares of each quantity's scale.
_INITIAL_ERROR = 0.2
_MEASUREMENT_NOISE = 5e-3
_STATE_NOISE = 1e-3
_PARAMETER_NOISE = 1e-3


class ExtendedKalmanFilter(Corrected):
    """Estimates the states and the named parameters, which it takes for random walks.

    A delayed output's past is kept in the filter's own vector, at up to 32 instants, so a late
    reading corrects the present state at a cost that does not grow with the delay.
    """

    def __init__(
        self, design: Design, sample: Sample, start_is_given: bool, settings: ControllerSettings
    ) -> None:
        super().__init__(design, sample, start_is_given)
        model = design.model
        problems = Problems()
        problems.require_known("estimate", settings.estimate, model.parameter_names, "parameter")
        problems.require_known("noise", settings.noise, design.outputs, "measured output")
        names = (*model.state_names, *settings.estimate)
        problems.require_known("process_noise", settings.process_noise, names, "estimated quantity")
        problems.raise_any()

        self._estimated = [model.parameter_names.index(name) for name in settings.estimate]
        variables = [*model.states, *(model.parameters[index] for index in self._estimated)]
        unknowns = ca.vertcat(model.x, *(model.p[index] for index in self._estimated))
        outputs = model.output_vector(design.outputs)
        # The filter's own model has no drift, which would compete with its parameters.
        self._model = own = Integrator(model, inputs=sample.inputs)
        self._drifting = Integrator(model, self._prior, sample.inputs, sample.parameters)
        point = [own.state, own.inputs, own.parameters]
        self._slopes = Kernel(model.function("slopes", [ca.jacobian(model.rhs, unknowns)]), point)
        self._sensor = Kernel(
            model.function("sensor", [outputs, ca.jacobian(outputs, unknowns)]), point
        )

        self._count = count = len(variables)
        self._low = np.array([variable.min for variable in variables])
        self._high = np.array([variable.max for variable in variables])
        self._scales = scales = self._linear_ranges(np.array([v.scale for v in variables]))
        shares = [_STATE_NOISE] * len(model.states) + [_PARAMETER_NOISE] * len(self._estimated)
        self._process_variance = np.square(
            [settings.process_noise.get(*pair) for pair in zip(names, shares * scales, strict=True)]
        )
        sizes = np.linalg.norm(self._sense()[1] * scales, axis=1)
        defaults = _MEASUREMENT_NOISE * np.where(sizes > 0, sizes, 1.0)
        self._noise_variance = np.square(
            [settings.noise.get(*pair) for pair in zip(design.outputs, defaults, strict=True)]
        )
        self._delayed: dict[int, DelayedOutput] = {}
        for index, delay in enumerate(design.deadtime):
            if delay:
                self._delayed[index] = DelayedOutput(delay, design.sample_time, count, self._count)
                count += self._delayed[index].size
        self._vector, self._covariance = np.zeros(count), np.zeros((count, count))
        # What the filter leaves unexplained is fed back slowly: it is mostly noise, and for one
        # deadtime it repeats what the state has already been told.
        slowest = max([*design.deadtime, *settings.interval.values(), 0.0])
        self._offset_share = 1 / (10 + 3 * slowest / design.sample_time)
        self.memory |= {"vector": self._vector, "covariance": self._covariance}
        self.memory |= {
            f"corrections{i}": delayed.corrections for i, delayed in self._delayed.items()
        }

    def start(self) -> None:
        self._vector.fill(np.nan)  # `_correct_state` then takes the starting state
        super().start()

    def predict(self, elapsed: float) -> None:
        self._unpack()
        self._prior[:] = self._sample.state
        states, count = len(self._prior), self._count
        rates = np.zeros((count, count))
        rates[:states] = _usable(self._slopes()[0], states) / 2
        self._model.advance(elapsed)
        self._drifting.advance(elapsed)
        rates[:states] += _usable(self._slopes()[0], states) / 2
        ratios = self._scales[:, None] / self._scales
        span = elapsed / self._design.model.seconds_per_unit
        transition = scipy.linalg.expm(rates / ratios * span) * ratios
        covariance = self._covariance
        covariance[:count] = transition @ covariance[:count]
        covariance[:, :count] = covariance[:, :count] @ transition.T
        diagonal = np.arange(count)
        covariance[diagonal, diagonal] += (
            self._process_variance * elapsed / self._design.sample_time
        )
        self._vector[:states] = self._model.state

    def history(self, *, thinned: bool) -> dict[str, Any]:
        nodes = {str(index): list(delayed.nodes) for index, delayed in self._delayed.items()}
        return super().history(thinned=thinned) | {"nodes": nodes}

    def restore_history(self, saved: Mapping[str, Any]) -> None:
        super().restore_history(saved)
        if saved["nodes"].keys() == set(
            map(str, self._delayed)
        ):  # or its vector did not fit either
            for index, delayed in self._delayed.items():
                delayed.nodes = deque((t, at) for t, at in saved["nodes"][str(index)])

    def _correct_state(self) -> None:
        sample, vector, count = self._sample, self._vector, self._count
        if math.isnan(vector[0]):
            self._initialise()
        self._unpack()
        outputs, slopes = self._sense()
        linearised_at = vector[:count].copy()
        for index, delayed in self._delayed.items():
            if (place := delayed.claim(sample.time)) is not None:
                vector[place] = outputs[index]
                self._covariance[place] = slopes[index] @ self._covariance[:count]
                self._covariance[:, place] = self._covariance[:, :count] @ slopes[index]
        for index, value in enumerate(sample.measured):
            row = np.zeros(len(vector))
            if index in self._delayed:
                self._delayed[index].interpolate(sample.time, row)
                expected = float(row @ vector)
            else:
                row[:count] = slopes[index]
                expected = outputs[index] + slopes[index] @ (vector[:count] - linearised_at)
            if math.isfinite(value - expected):
                correction = self._update(row, value - expected, self._noise_variance[index])
                if index in self._delayed:
                    self._delayed[index].withhold(sample.time, correction[:count])
        self._publish()

    def _publish(self) -> None:
        sample, states = self._sample, len(self._prior)
        estimate = self._vector[: self._count]
        np.clip(estimate, self._low, self._high, out=estimate)
        for delayed in self._delayed.values():
            estimate = np.clip(estimate - delayed.withheld(sample.time), self._low, self._high)
        sample.state[:], sample.parameters[self._estimated] = estimate[:states], estimate[states:]

    def _update(self, row: Array, innovation: float, noise: float) -> Array:
        """Take in one reading, and return the change of the filter's vector."""
        spread = self._covariance @ row
        variance = max(float(row @ spread), 0.0) + noise
        correction = spread * (innovation / variance)
        self._vector += correction
        reduced = self._covariance - np.outer(spread, spread / variance)
        self._covariance[:] = (reduced + reduced.T) / 2
        return np.asarray(correction)

    def _initialise(self) -> None:
        sample, count = self._sample, self._count
        self._vector.fill(0.0)
        self._vector[:count] = np.concatenate([sample.state, sample.parameters[self._estimated]])
        self._covariance.fill(0.0)
        self._covariance[:count, :count] = np.diag(np.square(_INITIAL_ERROR * self._scales))
        for delayed in self._delayed.values():
            delayed.clear()

    def _unpack(self) -> None:
        states = len(self._prior)
        self._model.state[:] = self._vector[:states]
        self._model.parameters[self._estimated] = self._vector[states : self._count]

    def _sense(self) -> tuple[Array, Array]:
        outputs, slopes = self._sensor()
        return outputs, _usable(slopes, len(outputs))

    def _linear_ranges(self, sizes: Array) -> Array:
        """Each quantity's size, cut to the distance over which the model's slopes double.

        A temperature of 400 K then counts as some 20 K, whether in kelvin or in Celsius.
        """
        own, states = self._model, len(self._prior)
        places = [(own.state, i) for i in range(states)]
        places += [(own.parameters, i) for i in self._estimated]
        here = self._slopes()[0].copy()
        ranges = sizes.copy()
        for index, (array, place) in enumerate(places):
            kept, step = array[place], 1e-4 * sizes[index]
            array[place] += step
            change = np.abs(self._slopes()[0] - here).reshape(states, -1)[:, :states]
            array[place] = kept
            # The spectral radius compares matrices whatever the states' units.
            slopes = np.abs(here).reshape(states, -1)[:, :states]
            if np.isfinite(change + slopes).all():
                moved, whole = (np.abs(np.linalg.eigvals(m)).max() for m in (change, slopes))
                if moved > 0 and whole > 0:
                    ranges[index] = np.clip(step * whole / moved, 0.02 * sizes[index], sizes[index])
        return ranges


def _usable(slopes: Array, rows: int) -> Array:
    """A root at zero has no finite slope. Taking 0 for it lets the estimate move on from there."""
    return np.where(np.isfinite(slopes), slopes, 0.0).reshape(rows, -1)
