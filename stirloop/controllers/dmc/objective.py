"""From DMC's tuning and a loop's setpoints to the problem that is solved at each sample."""

import math
from collections.abc import Sequence

import numpy as np

from stirloop.base import capacity
from stirloop.base.arrays import Array
from stirloop.base.errors import InputError, Problems
from stirloop.controllers.dmc.blocks import move_blocks
from stirloop.controllers.dmc.settings import DmcSettings
from stirloop.controllers.law import Design, Sample
from stirloop.controllers.limits import InputLimits
from stirloop.controllers.optimal.problem import ControlProblem
from stirloop.models.kernel import cells

_DEFAULT_MOVE_WEIGHT = 0.1
# Of the output's swing. A limit that is smaller still stands for zero.
_SMALLEST_LIMIT_SCALE = 1e-6


def predicted_outputs(settings: DmcSettings, design: Design, known: Sequence[str]) -> list[str]:
    """The controlled outputs, then those that only have limits."""
    problems = Problems()
    problems.require_known("output_weights", settings.output_weights, design.controlled, "output")
    problems.require_known("move_weights", settings.move_weights, design.manipulated, "input")
    problems.require_known("output_limits", settings.output_limits, known, "output")
    problems.raise_any()
    planned = settings.planned_samples
    capacity.require_at_most(planned, capacity.HORIZON_SAMPLES, "samples", "move_blocks")
    for name in settings.output_limits:
        if name not in design.outputs:
            design.warn(
                f"{name} has limits but is not read, so a load or an error in the model can push "
                "it beyond them unseen; give it a tag before the run starts, or list it in `infer`"
            )
    return list(dict.fromkeys((*design.controlled, *settings.output_limits)))


class Objective:
    """`step_responses` is (cases, horizon, outputs, inputs). It sets the scale of the cost and of
    the limits, and the weights that the user did not give."""

    def __init__(
        self,
        settings: DmcSettings,
        design: Design,
        names: Sequence[str],
        step_responses: Array,
        longest_move: float = math.inf,
    ) -> None:
        horizon, inputs = step_responses.shape[1], len(design.manipulated)
        blocks = move_blocks(settings, horizon, design.limits, longest_move)
        spans = np.array([limits.span for limits in design.limits])
        weights = np.array(
            [settings.output_weights.get(n, float(n in design.controlled)) for n in names]
        )
        # Per output and input, the size of the response to a move over the whole span.
        sizes = np.linalg.norm(step_responses, axis=1).max(axis=0) * spans
        effects = np.linalg.norm(weights[:, None] * sizes, axis=0)
        if not effects.any():
            raise InputError(
                "no input moves a weighted output within the horizon; lengthen it, or give "
                "`initial` inputs at which they have an effect",
                "prediction_horizon",
            )
        defaults = zip(design.manipulated, _DEFAULT_MOVE_WEIGHT * effects / spans, strict=True)
        move_weights = np.array([settings.move_weights.get(*pair) for pair in defaults])
        self.output_spans = np.where(sizes.max(axis=1) > 0, sizes.max(axis=1), 1.0)
        limits = np.array([settings.output_limits.get(n, (-np.inf, np.inf)) for n in names])
        swings = (np.abs(step_responses).max(axis=(0, 1)) * spans).max(axis=1)
        self.problem = problem = ControlProblem(
            outputs=tuple(names),
            blocks=blocks,
            weights=weights / effects.max(),
            move_weights=move_weights / effects.max(),
            spans=spans,
            limit_scales=np.array(list(map(_limit_scale, limits, swings))),
            output_limits=limits.T.copy(),
            input_limits=np.zeros((3, inputs)),
            goal=np.zeros((horizon, len(names))),
            offset=np.zeros(len(names)),
            previous=np.zeros(inputs),
        )
        self._design = design
        places = [design.outputs.index(n) if n in design.outputs else None for n in names]
        self._read = [(index, place) for index, place in enumerate(places) if place is not None]
        ahead = design.sample_time * np.arange(1, horizon + 1)
        self._times = [ahead + (0.0 if i is None else design.deadtime[i]) for i in places]
        """For each output, how far ahead each predicted sample will be seen."""
        self._offset, self._previous = cells(problem.offset), cells(problem.previous)
        self._constant_goal: list[float] | None = None
        self._take_limits(design.limits)

    def refresh(self, sample: Sample) -> bool:
        """Take the setpoints, offsets and last command. Returns whether the limits are new."""
        schedule, goal = sample.schedule, self.problem.goal
        if sample.time < schedule.steady_from:
            self._constant_goal = None
            for index in range(len(sample.setpoint)):
                goal[:, index] = schedule.ahead(index, sample.time + self._times[index])
        elif sample.setpoint != self._constant_goal:
            self._constant_goal = sample.setpoint
            goal[:, : len(sample.setpoint)] = sample.setpoint
        for index, place in self._read:
            self._offset[index] = sample.offset[place]
        for index, value in enumerate(sample.limiter.previous):
            self._previous[index] = value
        if is_new := sample.limiter.limits is not self._limits:
            self._take_limits(sample.limiter.limits)
        return is_new

    def _take_limits(self, limits: tuple[InputLimits, ...]) -> None:
        self._limits = limits
        self.problem.input_limits[:] = np.array([item[:3] for item in limits]).T

    def describe(self, side: int, peak: float) -> str:
        """An entry of the problem's `peaks`, in words."""
        problem = self.problem
        upper, index = divmod(side, len(problem.outputs))
        name, limit = problem.outputs[index], problem.output_limits.item(upper, index)
        value = limit + (1 if upper else -1) * peak * problem.limit_scales.item(index)
        word = "below" if upper else "above"
        return f"no plan keeps {name} {word} {limit:g}; at best it reaches {value:.6g}"

    def display(self, plan: Array, prediction: Array) -> dict[str, dict[str, list[float]]]:
        """For each signal, the seconds ahead and the values then."""
        problem = self.problem
        moves = 1 + np.flatnonzero(np.diff(plan, axis=0).any(axis=1))
        starts = np.union1d(np.cumsum([0, *problem.blocks[:-1]]), moves)
        ahead = (self._design.sample_time * starts).tolist()
        signals = zip(problem.outputs, self._times, (prediction + problem.offset).T, strict=True)
        inputs = zip(self._design.manipulated, plan[starts].T, strict=True)
        return {name: {"ahead_s": t.tolist(), "values": y.tolist()} for name, t, y in signals} | {
            name: {"ahead_s": ahead, "values": u.tolist()} for name, u in inputs
        }


def _limit_scale(limits: Array, swing: float) -> float:
    """The least of: how far an input moves the output, a tenth of the limit, a zone's width."""
    finite = np.abs(limits[np.isfinite(limits)])
    size = min(finite.max(initial=0.0) / 10 or np.inf, limits[1] - limits[0])
    if not swing > 0:
        return float(size) if size < np.inf else 1.0
    return float(np.clip(size, _SMALLEST_LIMIT_SCALE * swing, swing))
