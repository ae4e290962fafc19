"""Hahn and Edgar's (2001) measures of input and output nonlinearity, and their four classes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from stirloop.analysis.nonlinearity.balancing import balance
from stirloop.analysis.nonlinearity.empirical import (
    EmpiricalGramians,
    Experiment,
    Gramian,
    scaled_linear,
)
from stirloop.analysis.nonlinearity.operating import OperatingPoint
from stirloop.analysis.nonlinearity.runs import BLOCK
from stirloop.analysis.nonlinearity.sampling import Stretch, duration, graded_grid, lifetimes
from stirloop.base.capacity import GRAMIAN_VALUES, require_at_most
from stirloop.base.errors import InputError, Problems
from stirloop.models.lie import is_affine

MILD_BELOW = 0.1
"""The paper calls a measure below this low, and one near 1 severe."""

_DEFAULT_SIZE = 0.3
_SIZES = 1e-5, 10.0
_TIME_CONSTANTS = 20
_SAMPLES_PER_RADIAN = 25
_QUICK = 10
_TOLERATED_GRID_ERROR = 0.01


class Kind(StrEnum):
    MILD = "mild"
    WIENER = "Wiener-like"
    HAMMERSTEIN = "Hammerstein-like"
    BOTH = "both"

    @property
    def meaning(self) -> str:
        return {
            Kind.MILD: "close to linear from input to state and from state to output",
            Kind.WIENER: "close to linear from input to state, nonlinear from state to output",
            Kind.HAMMERSTEIN: "nonlinear from input to state, close to linear from state to output",
            Kind.BOTH: "nonlinear from input to state and from state to output",
        }[self]


@dataclass(frozen=True)
class Measures:
    """Input and output nonlinearity at one size. A run with no solution makes one infinite."""

    size: float
    phi_c: float
    phi_o: float


@dataclass(frozen=True)
class GramianResult:
    """The measures at `size`, and the curve up to there, whose largest values decide `kind`."""

    size: float
    phi_c: float
    phi_o: float
    kind: Kind
    curve: tuple[Measures, ...]
    hankel_values: tuple[float, ...]
    """One for each mode that is both controllable and observable."""
    pulse_s: float
    pulse_width_s: float
    horizon_s: float
    warnings: tuple[str, ...]


def measure_gramians(
    point: OperatingPoint,
    size: float | None = None,
    *,
    pulse_s: float | None = None,
    step_s: float | None = None,
    samples: int | None = None,
    points: int = 10,
) -> GramianResult:
    """The measures at `points` even sizes up to `size`, a fraction of the steady values.

    With `step_s` or `samples`, the grid is the paper's even one, the pulse lasts one step, and
    the linear gramians are exact. Otherwise the grid widens with time and the linearisation goes
    through the same pulse and samples, so that the grid adds nothing to the measures.
    """
    size = _DEFAULT_SIZE if size is None else size
    _check(size, pulse_s, step_s, samples)
    linear = scaled_linear(point)
    exact = (
        solve_continuous_lyapunov(linear.a, -linear.b @ linear.b.T),
        solve_continuous_lyapunov(linear.a.T, -linear.c.T @ linear.c),
    )
    balancing = balance(*exact)
    if not len(balancing.hankel_values):
        raise InputError(
            f"at this steady state {', '.join(point.inputs)} does not reach "
            f"{', '.join(point.outputs)} through any state; choose other inputs or outputs"
        )
    curved = _not_affine(point)
    experiment = _experiment(point, bool(curved), pulse_s, step_s, samples)
    empirical = EmpiricalGramians(point, experiment)
    sampled = empirical.of_linear_model()
    even = step_s is not None or samples is not None
    linear_c, linear_o = exact if even else sampled

    sizes = np.linspace(0, size, points + 1)[1:].tolist()
    pairs = [(empirical.controllability(c), empirical.observability(c)) for c in sizes]
    curve = tuple(
        Measures(
            c,
            math.inf if wc.matrix is None else balancing.input_distance(wc.matrix - linear_c),
            math.inf if wo.matrix is None else balancing.output_distance(wo.matrix - linear_o),
        )
        for c, (wc, wo) in zip(sizes, pairs, strict=True)
    )

    warnings = [*point.warnings, *_run_warnings(sizes, pairs)]
    if curved:
        warnings.append(
            f"the model is not affine in {', '.join(curved)}, so the input measure depends on "
            "the pulse's shape as well as its area; read it as a rough guide"
        )
    grid_error = max(
        balancing.input_distance(sampled[0] - linear_c),
        balancing.output_distance(sampled[1] - linear_o),
    )
    if grid_error > _TOLERATED_GRID_ERROR:
        warnings.append(
            f"on this grid even the linearised model scores {grid_error:.2g}; "
            "take a shorter step or more samples, or leave both out"
        )
    seconds = point.model.seconds_per_unit
    return GramianResult(
        size=size,
        phi_c=curve[-1].phi_c,
        phi_o=curve[-1].phi_o,
        kind=_classify(curve),
        curve=curve,
        hankel_values=tuple(balancing.hankel_values.tolist()),
        pulse_s=experiment.pulse_time * seconds,
        pulse_width_s=experiment.pulse_width * seconds,
        horizon_s=duration(experiment.after_displacement) * seconds,
        warnings=tuple(warnings),
    )


def _check(size: float, pulse_s: float | None, step_s: float | None, samples: int | None) -> None:
    problems = Problems()
    if not _SIZES[0] <= size <= _SIZES[1]:
        advice = "it is a fraction of the steady values, such as 0.5 for 50%"
        problems.add("size", f"{size:g} is not between {_SIZES[0]:g} and {_SIZES[1]:g}; {advice}")
    for key, seconds in (("pulse", pulse_s), ("step", step_s)):
        if seconds is not None and not seconds > 0:
            problems.add(key, "must be longer than zero")
    if samples is not None and not 2 <= samples <= GRAMIAN_VALUES:
        problems.add("samples", f"must be from 2 to {GRAMIAN_VALUES:,}")
    problems.raise_any()


def _not_affine(point: OperatingPoint) -> list[str]:
    model = point.model
    return [name for name in point.inputs if not is_affine(model.rhs, model.input_vector([name]))]


def _experiment(
    point: OperatingPoint,
    curved: bool,
    pulse_s: float | None,
    step_s: float | None,
    samples: int | None,
) -> Experiment:
    seconds, slowest = point.model.seconds_per_unit, point.slowest_time_constant
    # By default a pulse moves the states about as far as a step would, and none by over `size`.
    fastest_push = float(np.abs(scaled_linear(point).b).max())
    pulse_time = pulse_s / seconds if pulse_s else min(slowest, 1 / fastest_push)
    poles = point.linear.poles()
    if step_s or samples:
        horizon = float(lifetimes(poles, _TIME_CONSTANTS).max())
        step = step_s / seconds if step_s else horizon / (samples or 1)
        samples = samples or max(2, math.ceil(horizon / step))
        first, rest, whole = (Stretch(step, count) for count in (1, samples - 1, samples))
        experiment = Experiment(pulse_time, first, [rest], [whole])
    else:
        fastest = float(np.abs(poles).max())
        # Far from the steady state a reaction can be much faster than any linear mode.
        rates = np.append(poles, [-30 * fastest, -1000 * fastest])
        grid = graded_grid(rates, _SAMPLES_PER_RADIAN, _TIME_CONSTANTS)
        # An impulse that a very quick state (a valve, say) can bear would barely move the rest.
        if quick := pulse_s is None and pulse_time < slowest / _QUICK:
            pulse_time = slowest
        # A tall pulse would take that state, or an input that is not affine, far out of range.
        width = pulse_time if quick or curved else min(pulse_time, 1 / fastest) / 100
        experiment = Experiment(pulse_time, Stretch(width / BLOCK, BLOCK), grid, grid)
    length = sum(stretch.samples for stretch in experiment.after_displacement)
    stored = length * len(point.model.states) * max(len(point.inputs), len(point.outputs))
    require_at_most(stored, GRAMIAN_VALUES, "stored values (samples x states x signals)", "samples")
    return experiment


def _classify(curve: Sequence[Measures]) -> Kind:
    output = any(item.phi_o >= MILD_BELOW for item in curve)
    if any(item.phi_c >= MILD_BELOW for item in curve):
        return Kind.BOTH if output else Kind.HAMMERSTEIN
    return Kind.WIENER if output else Kind.MILD


def _run_warnings(sizes: Sequence[float], pairs: Sequence[Sequence[Gramian]]) -> Iterator[str]:
    failed: dict[str, float] = {}
    unsettled: dict[str, float] = {}
    for size, pair in zip(sizes, pairs, strict=True):
        for gramian in pair:
            failed = dict.fromkeys(gramian.failed, size) | failed
            unsettled = dict.fromkeys(gramian.unsettled, size) | unsettled
    if failed:
        yield (
            f"the equations have no finite solution after {_runs(failed)}; "
            "there the measure is undefined, and counts as high"
        )
    if unsettled:
        yield (
            f"the process does not return to its steady state after {_runs(unsettled)}; it settles "
            "elsewhere or the horizon is too short, so the measure grows with the horizon"
        )


def _runs(first_sizes: dict[str, float]) -> str:
    ordered = sorted(first_sizes.items(), key=lambda item: item[1])
    listed = ", ".join(f"{label} (from size {size:.3g})" for label, size in ordered[:4])
    return listed + (f" and {len(ordered) - 4} more runs" if len(ordered) > 4 else "")
