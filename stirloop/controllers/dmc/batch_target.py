"""Steering a value at the end of a batch (Peterson, Hernandez, Arkun and Schork 1992)."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stirloop.base import capacity
from stirloop.base.errors import InputError, under
from stirloop.base.settings import Count, NonNegative
from stirloop.controllers.law import Design, Law, LawError, Sample, Status
from stirloop.controllers.settings import LawSettings
from stirloop.models.condition import parse_condition
from stirloop.models.integrator import Integrator
from stirloop.models.kernel import Kernel

_TOLERANCE = 5e-7
_FIRST_PERTURBATION = 0.01
_HALVINGS = 30


class BatchTargetSettings(LawSettings):
    until: str
    """The condition that ends the batch, such as "X >= 0.85"."""
    filter: Annotated[NonNegative, Field(lt=1)] = 0.6
    """alpha: 0 aims at the target at once, and values near 1 approach it slowly."""
    iteration: Literal["secant", "fixed_point"] = "secant"
    max_iterations: Annotated[Count, Field(ge=1, le=10_000)] = 50


class BatchTarget(Law[BatchTargetSettings]):
    """Nonlinear DMC on one value at the end of a batch (Peterson et al. 1992).

    It finds the pulse, one sample long, after which the model ends the batch at
    r(k) = alpha r(k-1) + (1 - alpha) (setpoint - offset). Outside the pulse the input rests at
    the model's initial value, and r starts from where the batch would end without any pulse.
    """

    Settings = BatchTargetSettings
    diagnostic_names = ("iterations", "end_value")

    def __init__(self, settings: BatchTargetSettings, design: Design, sample: Sample) -> None:
        super().__init__(settings, design, sample)
        design.require_single("batch_target")
        model = design.model
        with under("until"):
            ended = parse_condition(settings.until).build(model.symbols)
        self._flow = flow = Integrator(model, parameters=sample.parameters)
        self._end = Kernel(
            model.function("end", [ended, model.outputs[design.controlled[0]]]),
            [flow.state, flow.inputs, flow.parameters],
        )
        self._slot = model.input_names.index(design.manipulated[0])
        self._rest = model.inputs[self._slot].value
        self._reference, self._coefficient = np.zeros(1), np.zeros(1)
        self.memory = {"reference": self._reference, "coefficient": self._coefficient}
        try:
            self._predict(self._rest)
        except ArithmeticError as error:
            raise InputError(f"from the initial values, {error}", "until") from None

    def check_setpoint(self, setpoint: object) -> None:
        """A batch has no steady state to check."""

    def start(self) -> None:
        self._reference[0] = self._coefficient[0] = math.nan

    def compute(self) -> list[float]:
        sample, alpha = self.sample, self.settings.filter
        (low,), (high,) = sample.limiter.window()
        rest = min(max(self._rest, low), high)
        unfed, samples_left = self._predict(rest)
        self.diagnostics = [0, unfed]
        if math.isnan(self._reference[0]):
            self._reference[0] = unfed
        self._reference[0] = alpha * self._reference[0] + (1 - alpha) * (
            sample.setpoint[0] - sample.offset[0]
        )
        if samples_left < 1:  # a pulse would outlast the batch
            return [rest]
        if not abs(self._coefficient[0]) > 0:
            nudge = _FIRST_PERTURBATION * self.design.limits[0].span * (1 if rest < high else -1)
            self._coefficient[0] = (self._predict(rest + nudge)[0] - unfed) / nudge
        if self._coefficient[0] == 0:
            raise LawError("the input has no effect on the end of the batch")
        return [self._iterate(rest, unfed, low, high)]

    def _iterate(self, rest: float, unfed: float, low: float, high: float) -> float:
        reference, slope = self._reference.item(0), self._coefficient.item(0)
        pulse, value = rest, unfed
        for iteration in range(1, self.settings.max_iterations + 1):
            trial = min(max(pulse + (reference - value) / slope, low), high)
            if trial == pulse:  # on a limit
                return pulse
            reached = self._predict(trial)[0]
            if self.settings.iteration == "secant" and iteration > 1:
                secant = (reached - value) / (trial - pulse)
                slope = secant if secant * slope > 0 else slope
            pulse, value = trial, reached
            self.diagnostics = [iteration, value]
            if abs(value - reference) <= _TOLERANCE * max(abs(reference), abs(unfed)):
                if abs(pulse - rest) > 1e-5 * self.design.limits[0].span:
                    self._coefficient[0] = (value - unfed) / (pulse - rest)
                return pulse
            if self.sample.out_of_time():
                break
        self.status = Status.FALLBACK  # the previous plan had no further pulse
        self._coefficient[0] = math.nan
        return rest

    def _predict(self, pulse: float) -> tuple[float, int]:
        """The output at the end of the batch, and how many whole samples away that is."""
        flow, step = self._flow, self.design.sample_time
        flow.state[:], flow.inputs[:] = self.sample.state, self.sample.inputs
        if self._has_ended():
            return self._end.results[1].item(0), 0
        for samples in range(capacity.HORIZON_SAMPLES):
            flow.inputs[self._slot] = self._rest if samples else pulse
            if not self._advance_unless_it_ends(step):
                # Finding the instant makes the value continuous in the pulse.
                for halving in range(1, _HALVINGS):
                    self._advance_unless_it_ends(step / 2**halving)
                return self._end.results[1].item(0), samples
        raise LawError(f"the model's batch does not end within {capacity.HORIZON_SAMPLES} samples")

    def _advance_unless_it_ends(self, seconds: float) -> bool:
        before = self._flow.state.copy()
        self._flow.advance(seconds)
        if ended := self._has_ended():
            self._flow.state[:] = before
        return not ended

    def _has_ended(self) -> bool:
        return bool(self._end()[0][0])
