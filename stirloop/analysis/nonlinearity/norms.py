"""The size of the difference between two linear systems, as the 2 and infinity norms induce it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from stirloop.analysis.nonlinearity.sampling import Stretch, free_response, graded_grid, until
from stirloop.analysis.nonlinearity.transfer import StateSpace, Transfer
from stirloop.base.arrays import Array
from stirloop.models.linear import Roots

_DELAY_TURNS = 40  # beyond them, a delay's phase turns far faster than any magnitude changes


@dataclass(frozen=True)
class Mismatch:
    """plant * exp(-delay s) - model; with a `weight`, times weight * (1 - model). All stable."""

    plant: Transfer
    model: Transfer
    delay: float = 0.0
    weight: Transfer | None = None

    def magnitude(self, frequencies: Array) -> Array:
        """Where the delay has turned the phase many times, the envelope of the ripple."""
        plant, model = self.plant.response(frequencies), self.model.response(frequencies)
        phase = frequencies * self.delay
        result = np.where(
            phase > 2 * np.pi * _DELAY_TURNS,
            np.abs(plant) + np.abs(model),
            np.abs(plant * np.exp(-1j * phase) - model),
        )
        if self.weight:
            result *= np.abs(self.weight.response(frequencies) * (1 - model))
        return result

    def peak_magnitude(self) -> float:
        """The gain induced by the 2-norm: the largest magnitude at any frequency, 0 to infinity."""
        poles = self._poles()
        corners = np.append(np.abs(poles), [1 / self.delay] if self.delay else [])
        grids = [np.array([0.0, 1e5 * corners.max()]), frequency_grid(corners, decades_beyond=2)]
        grids.append(np.abs(poles.imag))  # a resonance can be narrower than any grid
        if self.delay:
            grids.append(np.linspace(0, _DELAY_TURNS, 16 * _DELAY_TURNS) * 2 * np.pi / self.delay)
        frequencies = np.unique(np.concatenate(grids))
        distinct = np.diff(frequencies, prepend=-1.0) > 1e-6 * frequencies
        return _largest(self.magnitude, frequencies[distinct])

    def impulse_area(self) -> float:
        """The gain induced by the infinity norm: the area under the absolute impulse response.

        It is summed as the total rise and fall of the step response, which is exact except
        within the samples where the response turns.
        """
        plant, model = self.plant.realised(), self.model.realised()
        if self.weight:
            factor = model.complement().then(self.weight.realised())
            plant, model = factor.then(plant), factor.then(model)
        grid = graded_grid(self._poles(), per_radian=30, time_constants=40)
        if not self.delay:
            steps = _to_settle(plant, plant.b, grid) - _to_settle(model, model.b, grid)
            return abs(plant.d - model.d) + _variation(steps)
        early = _to_settle(model, model.b, until(grid, self.delay))
        ahead = scipy.linalg.expm(model.a * self.delay) @ model.b
        late = _to_settle(plant, plant.b, grid) - _to_settle(model, ahead, grid)
        return abs(plant.d) + abs(model.d) + _variation(early) + _variation(late)

    def _poles(self) -> Roots:
        parts = (self.plant, self.model, self.weight)
        return np.concatenate([part.poles for part in parts if part])


def frequency_grid(corners: Array, decades_beyond: float, per_decade: int = 50) -> Array:
    low, high = np.log10(corners.min()) - decades_beyond, np.log10(corners.max()) + decades_beyond
    return np.logspace(low, high, math.ceil((high - low) * per_decade))


def _largest(function: Callable[[Array], Array], grid: Array) -> float:
    """The maximum, found by closing in on the grid's highest local peaks."""
    values = function(grid)
    padded = np.pad(values, 1)
    peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[np.argsort(values[peaks])[-3:]]
    low, high = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, len(grid) - 1)]
    best, rows = values.max(), np.arange(len(peaks))
    for _ in range(3):
        finer = np.linspace(low, high, 17, axis=1)
        values = function(finer.ravel()).reshape(finer.shape)
        best, top = max(best, values.max()), values.argmax(axis=1)
        low, high = finer[rows, np.maximum(top - 1, 0)], finer[rows, np.minimum(top + 1, 16)]
    return float(best)


def _to_settle(system: StateSpace, start: Roots, grid: Sequence[Stretch]) -> Array:
    """The step response less its final value, given the impulse response's starting state."""
    states = free_response(system.a, start[:, None], grid)[:, :, 0]
    return np.asarray((states @ np.linalg.solve(system.a.T, system.c)).real, dtype=float)


def _variation(values: Array) -> float:
    return float(np.abs(np.diff(values)).sum())
