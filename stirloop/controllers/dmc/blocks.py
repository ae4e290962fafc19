"""How the horizon is divided among the planned moves."""

import math
from collections.abc import Sequence

import numpy as np

from stirloop.base.errors import InputError
from stirloop.controllers.dmc.settings import DmcSettings
from stirloop.controllers.dmc.tuning import ramp_samples
from stirloop.controllers.limits import InputLimits

_SPREAD_MOVES, _FEWEST_MOVES, _MOST_RAMP_MOVES = 10, 5, 20


def move_blocks(
    settings: DmcSettings, horizon: int, limits: Sequence[InputLimits], longest: float
) -> tuple[int, ...]:
    """The length of each move, in samples. The last lasts to the end of the horizon.

    A default move is no longer than `longest`.
    """
    if settings.move_horizon and settings.move_blocks:
        raise InputError("give this or move_horizon, not both", "move_blocks")
    if settings.planned_samples > horizon:
        key = "move_blocks" if settings.move_blocks else "move_horizon"
        total = f"their sum, {settings.planned_samples}," if settings.move_blocks else ""
        message = f"{total or settings.move_horizon} is above the prediction horizon, {horizon}"
        raise InputError(message, key)
    given = settings.move_blocks or [1] * (settings.move_horizon or 0)
    if given:
        return (*given[:-1], horizon - sum(given[:-1]))
    lengths = np.diff([*_spread(horizon, limits), horizon])
    parts = [np.array_split(range(n), min(n, max(1, math.ceil(n / longest)))) for n in lengths]
    return tuple(len(piece) for part in parts for piece in reversed(part))


def _spread(horizon: int, limits: Sequence[InputLimits]) -> list[int]:
    """Ever longer moves, so that the first can be quick and the later can follow a recipe.

    The last is half the horizon: a plan that must come to rest cannot chase an inverse response.
    An input with a rate limit needs a move at each sample for as long as it may ramp.
    """
    last = max(horizon // 2, 1)
    ramp = min(ramp_samples(limits), _MOST_RAMP_MOVES, last)
    starts = {*range(max(ramp, _FEWEST_MOVES - 1) + (horizon < 2 * _FEWEST_MOVES))}
    starts.update(np.rint(np.geomspace(1, last, _SPREAD_MOVES - 1)).astype(int).tolist())
    return sorted(start for start in starts if start < horizon)
