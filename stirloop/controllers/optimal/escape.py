"""What an escape may use, and which limits must keep one. The search is in native/escape.c."""

from collections.abc import Sequence
from ctypes import c_int

import numpy as np

from stirloop.base.arrays import Array
from stirloop.controllers.optimal.constants import constant_inputs
from stirloop.controllers.optimal.core import Core

_RESERVE, _LEAST_RESERVE = 0.1, 0.01  # of an input's span


class Escapes:
    """`reach` is how many samples they must last. `resting` are the inputs at the setpoints."""

    def __init__(
        self, core: Core, reach: int, resting: Sequence[Array], *, diverges: bool, integrates: bool
    ) -> None:
        self._core, self.reach, self._resting = core, reach, resting
        self.guarded = np.isfinite(core.problem.output_limits).ravel().astype(c_int)
        """For each side of the output limits, whether it must keep an escape."""
        core.bind(guarded=self.guarded)
        core.native.reach, core.native.integrates = reach, integrates
        # Where a leak adds up for ever, a large excess is no sign of divergence.
        core.native.diverges = diverges and not integrates

    def choose_constants(self) -> None:
        """For the problem's present limits and inputs."""
        core, constants = self._core, constant_inputs(self._core.problem)
        # A reserve that the steady state itself drew on would keep the loop from its setpoint.
        spans, low, high = core.problem.spans, constants.min(axis=0), constants.max(axis=0)
        margins = np.array([[rest - low, high - rest] for rest in self._resting] + [[spans] * 2])
        reserves = np.clip(margins.min(axis=0) / 3, _LEAST_RESERVE * spans, _RESERVE * spans)
        core.bind(constants=constants, reserves=np.vstack([reserves, constants.mean(axis=0)]))
        core.native.constant_count = len(constants)
        core.library.forget_escapes(core.address)

    def lacking(self) -> list[int]:
        """The sides that no constant keeps, with some reserve, from the present state."""
        self.choose_constants()
        core, sides = self._core, np.flatnonzero(self.guarded).tolist()
        return [side for side in sides if not core.library.has_escape(core.address, side)]
