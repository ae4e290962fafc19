"""The steady-state curve of one output against one input, and the landmarks on it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cache

import numpy as np

from stirloop.analysis.summary.continuation import Continuation
from stirloop.base.arrays import Array
from stirloop.controllers.limits import InputLimits
from stirloop.models.kernel import Kernel
from stirloop.models.linear import Linearizer, LinearModel
from stirloop.models.model import Model
from stirloop.models.steady import SteadyState

_AT_LIMIT = 1e-6  # spans
_WITHOUT_LIMIT = 3  # spans of the input that are searched on a side with no limit


class Mark(StrEnum):
    FOLD = "fold"
    PEAK = "gain changes sign"
    STABILITY = "stability changes"
    PHASE = "inverse response begins or ends"
    LIMIT = "input limit"
    END = "steady states end"
    SEARCH = "search ends"


@dataclass(frozen=True)
class Landmark:
    kind: Mark
    input: float
    output: float


@dataclass(frozen=True)
class Curve:
    """The branch through one steady state. It leaves the input's limits only to come back."""

    input: str
    output: str
    inputs: Array
    outputs: Array
    states: Array
    stable: list[bool]
    landmarks: list[Landmark]
    reachable: tuple[Landmark, Landmark]
    """The lowest and highest setpoints that need no input beyond a limit and no peak crossed."""


def trace_curve(
    model: Model, name: str, output: str, start: SteadyState, limits: InputLimits
) -> Curve:
    path = Continuation(model, name, start, limits.span)
    linearizer = Linearizer(model, [name], [output])
    value = Kernel(model.output_function([output]))
    value.arguments[2][:] = model.parameter_values
    here, far = float(path.origin[-1]), _WITHOUT_LIMIT * limits.span
    low, high = min(here, max(limits.low, here - far)), max(here, min(limits.high, here + far))

    def inside(point: Array) -> bool:
        return bool(low <= point[-1] <= high)

    @cache  # several tests ask about each point
    def linear_at(point: bytes) -> LinearModel:
        return linearizer.at(*path.split(np.frombuffer(point)))

    def linear(point: Array) -> LinearModel:
        return linear_at(point.tobytes())

    def mark(kind: Mark, point: Array) -> Landmark:
        y = value(*path.split(point))[0].item(0)
        edge = min(low, high, key=lambda end: abs(end - point[-1]))
        # Where a flow is shut off, poles and zeros reach the origin and the steady states end.
        if kind is Mark.LIMIT or abs(edge - point[-1]) < _AT_LIMIT * limits.span:
            return Landmark(
                Mark.LIMIT if edge in (limits.low, limits.high) else Mark.SEARCH, edge, y
            )
        return Landmark(kind, float(point[-1]), y)

    def rising(point: Array, heading: Array) -> bool | None:
        """None where the output is flat to within rounding."""
        local = linear(point)
        terms = np.append(local.c, local.d) * path.tangent(point, heading)
        size = np.abs(local.c) @ np.maximum(np.abs(point[:-1]), model.state_scales)
        return bool(terms.sum() > 0) if abs(terms.sum()) > 1e-12 * size.item() else None

    tests: dict[Mark, Callable[[Array, Array], object]] = {
        Mark.LIMIT: lambda point, _: inside(point),
        Mark.FOLD: lambda point, heading: path.tangent(point, heading)[-1] > 0,
        Mark.PEAK: rising,
        Mark.STABILITY: lambda point, _: linear(point).is_stable(),
        Mark.PHASE: lambda point, _: linear(point).is_minimum_phase(),
    }
    sides, landmarks, ends = [], [], []
    closed = False
    for sign in (-1, 1):
        repeated = closed  # a closed curve is whole after one direction
        points, closed = path.follow(sign, (2 * low - high, 2 * high - low))
        last = max(index for index, point in enumerate(points) if inside(point))
        points, found = _with_landmarks(path, points[: last + 2], tests)
        marks = [mark(kind, point) for kind, point in found if inside(point) or kind is Mark.FOLD]
        if not inside(points[-1]):
            points.pop()
        elif not closed:
            marks.append(mark(Mark.END, points[-1]))
        stops = [m for m in marks if m.kind in (Mark.LIMIT, Mark.SEARCH, Mark.PEAK, Mark.END)]
        ends.append(stops[0] if stops else mark(Mark.END, points[-1]))
        sides.append(points[:1] if repeated else points)
        landmarks += [] if repeated else marks[::sign]
    points = sides[0][:0:-1] + sides[1]
    lowest, highest = sorted(ends, key=lambda end: end.output)
    return Curve(
        name,
        output,
        np.array([point[-1] for point in points]),
        np.array([mark(Mark.END, point).output for point in points]),
        np.array([point[:-1] for point in points]),
        [linear(point).is_stable() for point in points],
        [next(same) for _, same in itertools.groupby(landmarks, lambda m: (m.kind, m.input))],
        (lowest, highest),
    )


def _with_landmarks(
    path: Continuation, points: list[Array], tests: dict[Mark, Callable[[Array, Array], object]]
) -> tuple[list[Array], list[tuple[Mark, Array]]]:
    """The points with the landmarks put in among them, and the landmarks alone."""
    result, found = points[:1], []
    before: dict[Mark, object] = {}
    for first, second in itertools.pairwise(points):
        chord = second - first
        before = before or {kind: test(first, chord) for kind, test in tests.items()}
        after = {kind: test(second, chord) for kind, test in tests.items()}
        changed = [kind for kind in tests if {before[kind], after[kind]} == {False, True}]
        # A pole passes through zero at a fold, and a zero at a peak; those are not news.
        implied = {Mark.STABILITY: Mark.FOLD, Mark.PHASE: Mark.PEAK}
        crossed = []
        for kind in changed:
            if implied.get(kind) in changed:
                continue
            # The limit is approached from inside, so that the point found is allowed.
            pair = (second, first) if kind is Mark.LIMIT and after[kind] else (first, second)
            crossed.append((kind, path.boundary(*pair, _along(tests[kind], chord))))
        crossed.sort(key=lambda item: float((item[1] - first) @ chord))
        found += crossed
        result += [*(point for _, point in crossed), second]
        before = after
    return result, found


def _along(test: Callable[[Array, Array], object], heading: Array) -> Callable[[Array], object]:
    return lambda point: test(point, heading)
