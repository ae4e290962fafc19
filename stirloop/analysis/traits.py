"""What a linearisation says of a process."""

import numpy as np

from stirloop.models.linear import LinearModel, right_half_plane


def is_finite(linear: LinearModel) -> bool:
    return all(np.isfinite(part).all() for part in (linear.a, linear.b, linear.c, linear.d))


def is_stable(linear: LinearModel) -> bool:
    """Whether every mode dies away, which an integrator's does not."""
    poles = linear.poles()
    return bool(poles.real.max() < -1e-12 * np.abs(poles).max())


def has_integrator(linear: LinearModel) -> bool:
    if not np.isfinite(linear.a).all():
        return False
    rates = np.abs(linear.poles())
    return bool(rates.min() <= 1e-11 * rates.max())


def is_minimum_phase(linear: LinearModel) -> bool:
    return not len(right_half_plane(linear.zeros(), linear.a))
