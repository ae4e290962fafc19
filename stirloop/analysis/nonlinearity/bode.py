"""The Bode picture of the stability condition: Eker and Nikolaou's eq 67."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from stirloop.analysis.nonlinearity.imc_loop import ImcLoop
from stirloop.analysis.nonlinearity.norms import frequency_grid
from stirloop.base.arrays import Array


@dataclass(frozen=True)
class BodePicture:
    """In the 2-norm, gamma < 1 for each eps whose curve stays below the ceiling."""

    frequencies: Array
    """In radians per time unit of the model."""
    ceiling: Array
    """1 / |F|."""
    errors: Mapping[float, Array]
    """|Lu exp(-delay s) - L| / |L| for each eps that has a stable steady state."""


def bode_picture(loop: ImcLoop, eps_values: Iterable[float]) -> BodePicture:
    seconds = loop.point.model.seconds_per_unit
    rates = [seconds / time for time in (loop.filter_s, loop.delay_s) if time]
    corners = np.append(np.abs(loop.point.linear.poles()), rates)
    frequencies = frequency_grid(corners, decades_beyond=1.5, per_decade=200)
    errors = {
        eps: loop.relative_error(plant, frequencies)
        for eps in eps_values
        if (plant := loop.shifted(eps).plant) is not None
    }
    ceiling = np.hypot(1, frequencies * loop.filter_s / seconds) ** loop.filter_order
    return BodePicture(frequencies, ceiling, errors)
