"""Model state feedback for nonminimum-phase processes (Kravaris, Daoutidis and Wright 1994)."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from stirloop.base.errors import InputError, under
from stirloop.controllers.analytic import auxiliary
from stirloop.controllers.analytic.inversion import Inversion, derivative_chains
from stirloop.controllers.analytic.refusals import refuse_past_peak
from stirloop.controllers.analytic.response import ResponseSettings, drift_gain
from stirloop.controllers.law import Design, Law, Sample
from stirloop.models.expressions import Expression
from stirloop.models.kernel import Kernel


class StateFeedbackSettings(ResponseSettings):
    auxiliary_output: str = "auto"
    """An expression that is minimum phase and equals the output at every steady state."""


class ModelStateFeedback(Law[StateFeedbackSettings]):
    """Model state feedback on an auxiliary output (Kravaris, Daoutidis and Wright 1994).

    Eq 26: u = sat Psi*(w, setpoint - y + h(w(t - theta))), where w is the model's state and Psi*
    imposes h* + gamma_1 h*' + ... = v on an auxiliary output h*. For a minimum-phase process
    h* is the output itself, and the law is a nonlinear Smith predictor.
    """

    Settings = StateFeedbackSettings

    def __init__(self, settings: StateFeedbackSettings, design: Design, sample: Sample) -> None:
        super().__init__(settings, design, sample)
        for setpoint in design.setpoints:
            refuse_past_peak(design, setpoint)
        outputs = [design.model.outputs[name] for name in design.controlled]
        derivative_chains(design, outputs)  # its refusals say more than the auxiliary output's
        self.auxiliary_output = self._choose_output()
        """None where the outputs themselves will do."""
        outputs = outputs if self.auxiliary_output is None else [self.auxiliary_output]
        chains = derivative_chains(design, outputs)
        gammas = settings.coefficients(design, [len(chain) - 1 for chain in chains])
        self._inversion = Inversion(design, sample, chains, gammas)
        self.drift_gain = drift_gain(design, max(g[0] for g in gammas))
        self._gap = np.zeros(1)
        self._given = None
        if design.corrects_state and settings.auxiliary_output != "auto":
            # Unlike a derived h*, a given one knows no drift, and would leave an offset.
            function = design.model.function("given", outputs)
            self._given = Kernel(function, [sample.state, sample.inputs, sample.parameters])
            self.memory = {"gap": self._gap}

    def check_setpoint(self, setpoint: Mapping[str, float]) -> None:
        design = self.design
        refuse_past_peak(design, setpoint)
        points = design.operating.along([setpoint])
        with _advising():
            if self.auxiliary_output is not None:
                auxiliary.assess(design, self.auxiliary_output, points)
            elif auxiliary.unstable_zeros(design, design.operating.settled([setpoint])):
                raise InputError("the process is nonminimum phase at this setpoint only")
        super().check_setpoint(setpoint)

    def start(self) -> None:
        self._inversion.start()
        self._gap[0] = 0.0

    def advance(self) -> None:
        if self._given:
            gap = self._given()[0][0] - self.sample.predicted[0]
            self._gap += self.drift_gain / 5 * (gap - self._gap)

    def compute(self) -> list[float]:
        sample = self.sample
        targets = [
            goal - offset for goal, offset in zip(sample.setpoint, sample.offset, strict=False)
        ]
        if self._given:
            targets[0] += self._gap.item(0)
        return self._inversion.solve(targets)

    def _choose_output(self) -> Any:
        design, text = self.design, self.settings.auxiliary_output
        operating = design.operating
        if text == "auto" and not auxiliary.unstable_zeros(
            design, operating.settled(design.setpoints)
        ):
            return None
        design.require_single("for a nonminimum-phase process, model_state_feedback")
        if text != "auto":
            with under("auxiliary_output"):  # checked against each setpoint afterwards
                return Expression(text).build(design.model.symbols)
        with _advising():
            return auxiliary.derive(design, operating.along(design.setpoints))


@contextmanager
def _advising() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        advice = "narrow the setpoint range, give another expression, or use nonlinear_dmc"
        raise InputError(f"{error}; {advice}", "auxiliary_output") from None
