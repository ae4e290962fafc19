"""Transfer functions with one input and one output, kept as their roots.

A process times its own inverse is then a product of factors near 1. In state-space form it would
be a difference of huge numbers whenever the filter is short.
"""

from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from stirloop.base.arrays import Array
from stirloop.models.linear import LinearModel, Roots


@dataclass(frozen=True)
class StateSpace:
    """c (s I - a)^-1 b + d. Entries are complex, so every section can be of first order."""

    a: Roots
    b: Roots
    c: Roots
    d: complex

    def then(self, other: "StateSpace") -> "StateSpace":
        """This system, feeding `other`."""
        own = len(self.a)
        a = np.zeros((own + len(other.a),) * 2, dtype=complex)
        a[:own, :own], a[own:, :own], a[own:, own:] = self.a, np.outer(other.b, self.c), other.a
        b, c = np.append(self.b, other.b * self.d), np.append(other.d * self.c, other.c)
        return StateSpace(a, b, c, self.d * other.d)

    def complement(self) -> "StateSpace":
        """1 minus this system."""
        return StateSpace(self.a, self.b, -self.c, 1 - self.d)


class Transfer:
    """gain * prod(1 - s / zero) / prod(1 - s / pole), with no more zeros than poles."""

    def __init__(self, gain: float, zeros: ArrayLike = (), poles: ArrayLike = ()) -> None:
        self.gain = gain
        self.zeros, self.poles = _by_size(zeros), _by_size(poles)

    @classmethod
    def of(cls, linear: LinearModel) -> "Transfer":
        poles, order = linear.poles(), _relative_order(linear)
        if order is None:
            return cls(0.0, (), poles)
        # Rounding can bring zeros in from infinity; the relative order says how many are real.
        zeros = _by_size(linear.zeros())[: len(poles) - order]
        slowest = np.abs(poles).min()
        zeros[zeros == 0] = -1e-16 * slowest
        # Matched away from s = 0, where the gain may be passing through zero.
        s = slowest * (0.3 + 0.7j)
        exact = linear.c @ np.linalg.solve(s * np.eye(len(poles)) - linear.a, linear.b) + linear.d
        shape = cls(1.0, zeros, poles).at(np.array([s]))
        return cls((exact / shape).item().real, zeros, poles)

    def __mul__(self, other: "Transfer") -> "Transfer":
        zeros, poles = np.append(self.zeros, other.zeros), np.append(self.poles, other.poles)
        return Transfer(self.gain * other.gain, zeros, poles)

    def at(self, s: Roots) -> Roots:
        factors = 1 / (1 - s[:, None] / self.poles)
        factors[:, : len(self.zeros)] *= 1 - s[:, None] / self.zeros
        return np.asarray(self.gain * factors.prod(axis=1), dtype=complex)

    def response(self, frequencies: Array) -> Roots:
        """At these angular frequencies."""
        return self.at(np.asarray(1j * frequencies, dtype=complex))

    def realised(self) -> StateSpace:
        """As a chain of sections, each of which pairs a pole with the zero of like size."""
        empty = np.zeros(0, dtype=complex)
        chain = StateSpace(empty.reshape(0, 0), empty, empty, self.gain)
        for zero, pole in zip_longest(self.zeros, self.poles):
            direct = 0 if zero is None else pole / zero
            a, b, c = (np.array([value], dtype=complex) for value in (pole, -pole, 1 - direct))
            chain = chain.then(StateSpace(a[None], b, c, direct))
        return chain


def _by_size(roots: ArrayLike) -> Roots:
    values = np.asarray(roots, dtype=complex)
    return values[np.argsort(np.abs(values))]


def _relative_order(linear: LinearModel) -> int | None:
    """None if the input never reaches the output."""
    if linear.d.item():
        return 0
    row, uncancelled = linear.c, np.abs(linear.c)
    for order in range(1, len(linear.a) + 1):
        if abs((row @ linear.b).item()) > 1e-12 * (uncancelled @ np.abs(linear.b)).item():
            return order
        size = uncancelled.max() or 1.0
        row, uncancelled = row @ linear.a / size, uncancelled @ np.abs(linear.a) / size
    return None
