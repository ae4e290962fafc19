"""Eker and Nikolaou's bounds on how far a linear controller's loop strays from a linear one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stirloop.analysis.nonlinearity.imc_loop import ImcLoop, Obstacle, Shifted
from stirloop.analysis.nonlinearity.setpoints import SetpointRange, input_room, setpoint_range
from stirloop.base.errors import InputError

_DEFAULT_MOVE = 0.1
_LARGEST_MOVE = 1e6


@dataclass(frozen=True)
class Bounds:
    """At one steady state. None stands for undefined, and `obstacle` says why."""

    eps: float
    input_change: float
    output_change: float | None
    gamma: float | None = None
    eta_min: float | None = None
    nu_max: float | None = None
    open_loop: float | None = None
    obstacle: Obstacle | None = None


@dataclass(frozen=True)
class RangeBounds:
    """Over a range of eps, with each norm taken at its largest."""

    start: float
    end: float
    gamma: float | None = None
    eta_min: float | None = None
    nu_max: float | None = None
    open_loop: float | None = None
    smallest_filter_s: float | None = None


@dataclass(frozen=True)
class BoundsResult:
    at: Bounds
    smallest_filter_s: float | None
    """For the steady state of `at` alone."""
    over: RangeBounds
    curve: tuple[Bounds, ...]
    setpoints: SetpointRange | None
    warnings: tuple[str, ...]


def bounds_at(loop: ImcLoop, eps: float) -> Bounds:
    """At the steady state where the linear model expects the output to have moved by `eps`."""
    return _bounds(loop, loop.shifted(eps))


def smallest_filter_s(loop: ImcLoop, eps: float) -> float | None:
    """The filter above which gamma < 1 at this eps: 0 if any will do, None if none does."""
    return _smallest_filter_s(loop, [loop.shifted(eps)])


def measure_bounds(
    loop: ImcLoop,
    eps: float | None = None,
    *,
    start: float | None = None,
    limits: tuple[float, float] | None = None,
    points: int = 11,
) -> BoundsResult:
    """The bounds at `eps`, and at `points` steady states from `start` (default 0) to there.

    Without `eps`, the range is a 10% move of the input each way, and `eps` is its worse end.
    `limits` are the input's, and default to the model's.
    """
    scale, room = abs(float(loop.point.input_scales[0])), input_room(loop, limits)
    if eps is None:
        moves = np.clip([-_DEFAULT_MOVE * scale, _DEFAULT_MOVE * scale], *room)
        ends = [bounds_at(loop, loop.gain * move) for move in moves.tolist()]
        better, worse = sorted(ends, key=lambda end: math.inf if end.gamma is None else end.gamma)
        eps, start = worse.eps, better.eps if start is None else start
    start = start or 0.0
    largest = _LARGEST_MOVE * scale * abs(loop.gain)
    for key, value in (("eps", eps), ("from", start)):
        if not abs(value) <= largest:
            advice = f"it is a change in {loop.point.outputs[0]}, at most {largest:.3g} either way"
            raise InputError(f"{value:g} is too large; {advice}", key)

    values = np.linspace(start, eps, points).tolist() if start != eps else [eps]
    shifted = [loop.shifted(value) for value in values]
    curve = tuple(_bounds(loop, item) for item in shifted)
    warnings = list(loop.point.warnings)
    name = loop.point.inputs[0]
    if any(not room[0] - 1e-9 * scale <= x.input_change <= room[1] + 1e-9 * scale for x in curve):
        warnings.append(f"this range takes {name} beyond its limits")
    if lost := [item for item in shifted if item.plant is None]:
        first = min(lost, key=lambda item: abs(item.eps))
        warnings.append(f"by eps = {first.eps:.4g} {first.obstacle}, so gamma is undefined there")
    return BoundsResult(
        at=curve[-1],
        smallest_filter_s=_smallest_filter_s(loop, shifted[-1:]),
        over=_over(curve, _smallest_filter_s(loop, shifted)),
        curve=tuple(sorted(curve, key=lambda item: item.eps)),
        setpoints=setpoint_range(loop, limits),
        warnings=tuple(warnings),
    )


def _bounds(loop: ImcLoop, shifted: Shifted) -> Bounds:
    place = shifted.eps, shifted.input_change, shifted.output_change
    if shifted.plant is None:
        return Bounds(*place, obstacle=shifted.obstacle)
    gamma, open_loop = loop.gamma(shifted.plant), loop.open_loop(shifted.plant)
    if gamma >= 1:
        return Bounds(*place, gamma, open_loop=open_loop, obstacle=Obstacle.GAMMA)
    return Bounds(*place, gamma, *_bracket(loop.weighted_gap(shifted.plant), gamma), open_loop)


def _bracket(weighted_gap: float, gamma: float) -> tuple[float, float]:
    """eta_min and nu_max: their eqs 37 and 36."""
    return weighted_gap / (1 + gamma), weighted_gap / (1 - gamma)


def _over(curve: Sequence[Bounds], smallest: float | None) -> RangeBounds:
    start, end = sorted((curve[0].eps, curve[-1].eps))
    if any(item.gamma is None for item in curve):
        return RangeBounds(start, end)
    gamma = max(item.gamma or 0.0 for item in curve)
    gap = max((item.eta_min or 0.0) * (1 + (item.gamma or 0.0)) for item in curve)
    eta_min, nu_max = _bracket(gap, gamma) if gamma < 1 else (None, None)
    open_loop = max(item.open_loop or 0.0 for item in curve)
    return RangeBounds(start, end, gamma, eta_min, nu_max, open_loop, smallest)


def _smallest_filter_s(loop: ImcLoop, shifted: Sequence[Shifted]) -> float | None:
    # The farthest usually needs the longest filter, which then only has to be checked on the rest.
    ordered = sorted(shifted, key=lambda item: -abs(item.eps))
    plants = [item.plant for item in ordered if item.plant is not None]
    return loop.smallest_filter_s(plants) if len(plants) == len(shifted) else None
