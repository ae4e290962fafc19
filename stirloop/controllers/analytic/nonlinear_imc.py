"""Nonlinear IMC with a clipped output: the baseline that shows what windup does."""

from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from stirloop.base.errors import InputError
from stirloop.controllers.analytic.inversion import derivative_chains, response
from stirloop.controllers.analytic.refusals import refuse_past_peak, refuse_unstable_inverse
from stirloop.controllers.analytic.response import ResponseSettings, drift_gain
from stirloop.controllers.law import Design, Law, LawError, Sample
from stirloop.models.integrator import IntegrationError, Integrator
from stirloop.models.kernel import Kernel
from stirloop.models.lie import is_affine

_SLOW_CHANGE = 0.1


class NonlinearImc(Law[ResponseSettings]):
    """Ordinary nonlinear IMC, which winds up (Valluri, Soroush and Nikravesh 1998, eq 37).

    xi' = f(xi) + g(xi) w, w = Psi(xi, setpoint - offset), u = sat w. The inverse xi never learns
    of the limits. Its w is held over a sample, as the plant's input is, unless w moves too fast
    for that: holding a spike would make the inverse diverge, so it then runs as a continuous loop.
    """

    Settings = ResponseSettings

    def __init__(self, settings: ResponseSettings, design: Design, sample: Sample) -> None:
        super().__init__(settings, design, sample)
        design.require_single("nonlinear_imc")
        self.winds_up = True
        model = design.model
        u = model.input_vector(design.manipulated)
        (chain,) = derivative_chains(design, [model.outputs[design.controlled[0]]])
        (gammas,) = settings.coefficients(design, [len(chain) - 1])
        phi = response(chain, gammas)
        if not is_affine(phi, u):
            raise InputError(
                "needs a model that is affine in its input; use shortest_horizon", "law"
            )
        # In the inverse, the place of the manipulated input carries its target instead.
        request = (u - ca.substitute(phi, u, ca.SX(0))) / ca.jacobian(phi, u)
        self._slot = model.input_names.index(design.manipulated[0])
        self._inverse = inverse = Integrator(
            replace(model, rhs=ca.substitute(model.rhs, u, request)), parameters=sample.parameters
        )
        self._held = Integrator(model, inverse.state, parameters=sample.parameters)
        self._request = Kernel(
            model.function("request", [request]), [inverse.state, inverse.inputs, sample.parameters]
        )
        self.drift_gain = drift_gain(design, 2 * gammas[0])
        self.memory = {"inverse": inverse.state, "inputs": inverse.inputs}

    def check_setpoint(self, setpoint: Mapping[str, float]) -> None:
        refuse_past_peak(self.design, setpoint)
        refuse_unstable_inverse(self.design, setpoint)
        if unstable := self.design.operating.instability(setpoint):
            raise InputError(
                f"{unstable}, and ordinary IMC cannot hold it; use shortest_horizon", "law"
            )
        super().check_setpoint(setpoint)

    def start(self) -> None:
        self._inverse.state[:], self._inverse.inputs[:] = self.sample.state, self.sample.inputs
        self._inverse.inputs[self._slot] = self.sample.predicted[0]

    def advance(self) -> None:
        if not self.sample.in_control:
            return
        state, first = self._inverse.state.copy(), self._request()[0].item(0)
        try:
            self._inverse.advance(self.sample.elapsed)
            if abs(self._request()[0].item(0) - first) <= _SLOW_CHANGE * abs(first):
                self._held.state[:], self._held.inputs[:] = state, self._inverse.inputs
                self._held.inputs[self._slot] = first
                self._held.advance(self.sample.elapsed)
        except IntegrationError:
            self._inverse.state.fill(np.nan)

    def compute(self) -> list[float]:
        sample = self.sample
        if not sample.in_control:
            self.start()
        self._inverse.inputs[:] = sample.inputs
        self._inverse.inputs[self._slot] = sample.setpoint[0] - sample.offset[0]
        if not np.isfinite(self._inverse.state).all():
            raise LawError("the model's inverse has diverged; shortest_horizon does not wind up")
        return [self._request()[0].item(0)]
