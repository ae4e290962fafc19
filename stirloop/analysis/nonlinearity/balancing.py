"""Balanced coordinates for the part of a system that is both controllable and observable."""

from dataclasses import dataclass

import numpy as np

from stirloop.base.arrays import Array

# Square roots of gramians carry half the digits, so a smaller Hankel value is rounding.
_SMALLEST_HANKEL_RATIO = 1e-7


@dataclass(frozen=True)
class Balancing:
    """z = `forward` x makes both gramians diag(`hankel_values`), and x = `backward` z."""

    hankel_values: Array
    forward: Array
    backward: Array

    def input_distance(self, difference: Array) -> float:
        """Hahn and Edgar's eq 20, for a difference of controllability gramians."""
        return self._size(self.forward @ difference @ self.forward.T)

    def output_distance(self, difference: Array) -> float:
        """Their eq 21, for a difference of observability gramians."""
        return self._size(self.backward.T @ difference @ self.backward)

    def _size(self, balanced: Array) -> float:
        return float(np.abs(balanced).sum() / self.hankel_values.sum())


def balance(controllability: Array, observability: Array) -> Balancing:
    """By the square-root method, which inverts neither gramian and so allows singular ones."""
    reach, sight = _root(controllability), _root(observability)
    left, values, right = np.linalg.svd(sight.T @ reach)
    rounding = 1e-12 * np.linalg.norm(reach, 2) * np.linalg.norm(sight, 2)
    kept = values > max(_SMALLEST_HANKEL_RATIO * values[0], rounding)
    roots = np.sqrt(values[kept])
    return Balancing(values[kept], (sight @ left[:, kept] / roots).T, reach @ right[kept].T / roots)


def _root(gramian: Array) -> Array:
    """R with R R' = gramian."""
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    values[values < 1e-15 * values[-1]] = 0.0
    return np.asarray(vectors * np.sqrt(np.abs(values)), dtype=float)
