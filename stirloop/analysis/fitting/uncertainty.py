"""How well the data determine each unknown, from the Jacobian at the solution."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit

from stirloop.analysis.fitting.problem import Mask, Problem, Role
from stirloop.analysis.fitting.search import Solution, noise
from stirloop.base.arrays import Array

CONFIDENCE = 0.95
# Singular values below this part of the largest are lost in the sensitivities' own error.
_RANK_TOLERANCE = 1e-5
_HIGH_CORRELATION = 0.995


@dataclass(frozen=True)
class Uncertainty:
    """Arrays and indices follow the problem's unknowns."""

    margins: Array
    """Half the confidence interval: NaN on a bound, infinite if the data say nothing."""
    on_bound: Mask
    without_effect: Mask
    inseparable: list[list[int]]
    """Groups whose members can make up for one another, exactly or nearly."""


def assess(problem: Problem, solution: Solution) -> Uncertainty:
    """Linearised intervals, widened for residuals that are correlated in time."""
    point, deviations = solution.point, noise(problem, solution.residuals)
    jacobian = solution.jacobian / deviations[:, None]
    lengths = np.linalg.norm(jacobian, axis=0)
    without_effect = solution.free & (lengths * np.maximum(np.abs(point), problem.scales) < 1e-6)
    # On a bound: so near that going all the way changes the fit by far less than the noise.
    distances = np.minimum(point - problem.low, problem.high - point)
    near = distances < np.minimum(1e-3 * problem.scales, 0.05 / np.maximum(lengths, 1e-100))
    on_bound = solution.free & near & ~without_effect
    margins = np.where(without_effect, np.inf, np.nan)
    places = np.flatnonzero(solution.free & ~on_bound & ~without_effect)
    if not places.size:
        return Uncertainty(margins, on_bound, without_effect, [])

    left, singular, right = np.linalg.svd(jacobian[:, places] / lengths[places], False)
    kept = singular > _RANK_TOLERANCE * singular[0]
    influence = (right[kept].T / singular[kept]) @ left[:, kept].T
    spans = np.hstack([_correlation_span(solution.residuals[s.rows]) for s in problem.series])
    rmse = problem.rmse(solution.residuals)
    covariance = (influence * spans * (problem.by_reading(rmse) / deviations) ** 2) @ influence.T
    # A state that starts at its first reading passes that reading's noise on to the estimates.
    for place in np.flatnonzero(problem.having(Role.FIRST_READING)):
        shift = influence @ jacobian[:, place] * rmse[problem.unknowns[place].variable.name]
        covariance += np.outer(shift, shift)
    errors = np.sqrt(np.diag(covariance))
    freedom = max(problem.count - kept.sum(), 1)
    quantile = stdtrit(max(freedom / spans.mean(), 1), (1 + CONFIDENCE) / 2)
    margins[places] = quantile * errors * np.sqrt(problem.count / freedom) / lengths[places]

    unseen = np.abs(right[~kept].T @ right[~kept]) > 1e-4
    margins[places[np.diag(unseen)]] = np.inf
    linked = unseen | (np.abs(covariance) > _HIGH_CORRELATION * np.outer(errors, errors))
    count, labels = connected_components(linked, directed=False)
    groups = [places[labels == label].tolist() for label in range(count)]
    return Uncertainty(margins, on_bound, without_effect, [g for g in groups if len(g) > 1])


def _correlation_span(residuals: Array) -> Array:
    """For each reading, how many in a row are worth one independent reading.

    It is 1 + 2 (r1 + r2 + ...), summing autocorrelations up to the first that is not positive.
    """
    power = np.abs(np.fft.rfft(residuals, 2 * len(residuals))) ** 2
    lagged = np.fft.irfft(power)[: len(residuals)]
    end = int(np.argmax(np.append(lagged, 0.0) <= 0))
    return np.full(len(residuals), 1 + 2 * lagged[1:end].sum() / lagged[0] if end else 1.0)
