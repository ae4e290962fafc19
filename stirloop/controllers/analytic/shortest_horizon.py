"""Shortest-prediction-horizon MPC (Valluri, Soroush and Nikravesh 1998)."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import casadi as ca
import numpy as np

from stirloop.base.arrays import Array
from stirloop.base.errors import Problems
from stirloop.base.settings import NonNegative, Positive
from stirloop.controllers.analytic.inversion import Inversion, derivative_chains
from stirloop.controllers.analytic.refusals import refuse_past_peak, refuse_unstable_inverse
from stirloop.controllers.analytic.response import ResponseSettings
from stirloop.controllers.law import Design, Law, Sample
from stirloop.models.kernel import Kernel


class ShortestHorizonSettings(ResponseSettings):
    input_penalty: NonNegative = 0.0
    """rho. It bounds the input near a singular point, and leaves an offset."""
    integral: Literal["tracking", "conditional", "plain", "none"] | None = None
    """By default "tracking" if the estimator corrects the state, and otherwise "none"."""
    output_weights: dict[str, Positive] = {}
    """With several inputs: which output gives way when one is at its limit."""


class ShortestHorizon(Law[ShortestHorizonSettings]):
    """Input-output linearisation without windup (Valluri, Soroush and Nikravesh 1998).

    u = sat Psi(x, v), where Psi inverts Phi(x, u) = h + gamma_1 Lf h + ... + gamma_r Lf^r h.
    With e* = setpoint - offset - h(x):

    - no integral: v = h(x) + e*. This is eq 10 on measured states, and eq 24 on simulated ones.
    - otherwise v = eta + e*, where eta + gamma_1 eta' + ... + gamma_r eta^(r) equals
      Phi(x, applied u) for "tracking" (eqs 20 and 23), or v for "plain" (eq 21) and for
      "conditional", which stops while the input is limited.
    """

    Settings = ShortestHorizonSettings

    def __init__(self, settings: ShortestHorizonSettings, design: Design, sample: Sample) -> None:
        super().__init__(settings, design, sample)
        problems = Problems()
        problems.require_known(
            "output_weights", settings.output_weights, design.controlled, "output"
        )
        problems.raise_any()
        model = design.model
        chains = derivative_chains(design, [model.outputs[name] for name in design.controlled])
        gammas = settings.coefficients(design, [len(chain) - 1 for chain in chains])
        weights = [settings.output_weights.get(name, 1.0) for name in design.controlled]
        self._inversion = Inversion(design, sample, chains, gammas, settings.input_penalty, weights)
        self._integral = settings.integral or ("tracking" if design.corrects_state else "none")
        self.winds_up = self._integral == "plain"
        self._targets: list[float] = []
        self._limited = False
        if self._integral != "none":
            self._filters = [_ResponseFilter(g, design.model_step) for g in gammas]
            self.memory = {f"eta{i}": item.state for i, item in enumerate(self._filters)}
            self._derivatives = Kernel(
                model.function("derivatives", [ca.vertcat(*chain[:-1]) for chain in chains]),
                [sample.state, sample.inputs, sample.parameters],
                [item.state for item in self._filters],
            )

    def check_setpoint(self, setpoint: Mapping[str, float]) -> None:
        refuse_past_peak(self.design, setpoint)
        refuse_unstable_inverse(self.design, setpoint)
        super().check_setpoint(setpoint)

    def start(self) -> None:
        self._inversion.start()
        self._targets = []
        if self._integral != "none":
            self._derivatives.run()  # eta starts at h, and its derivatives at those of h

    def advance(self) -> None:
        sample = self.sample
        if self._integral == "none":
            return
        if self._integral == "tracking" or not (sample.in_control and self._targets):
            drives = self._inversion.phi(sample.applied)
        elif self._integral == "conditional" and self._limited:
            return
        else:
            drives = self._targets
        samples = max(1, round(sample.elapsed / self.design.sample_time))
        for item, drive in zip(self._filters, drives, strict=True):
            if math.isfinite(drive):
                item.advance(drive, samples)

    def compute(self) -> list[float]:
        sample = self.sample
        targets = [
            goal - offset for goal, offset in zip(sample.setpoint, sample.offset, strict=False)
        ]
        if self._integral != "none":
            for index, item in enumerate(self._filters):
                targets[index] += item.state.item(0) - sample.predicted[index]
        self._targets = targets
        requested = self._inversion.solve(targets)
        if self._integral == "conditional":
            bounds = zip(requested, *sample.limiter.window(), strict=True)
            self._limited = not all(low < value < high for value, low, high in bounds)
        return requested


class _ResponseFilter:
    """eta and its derivatives. The highest one is held over a sample, as the input is, which for
    r = 1 is a forward difference and makes tracking equal the plain integral off the limits.
    """

    def __init__(self, gammas: Sequence[float], step: float) -> None:
        order = len(gammas)
        taylor = np.array(
            [
                [step ** (j - i) / math.factorial(j - i) if j >= i else 0 for j in range(order + 1)]
                for i in range(order)
            ]
        )
        highest = -np.array([1.0, *gammas[:-1]]) / gammas[-1]
        self._transition: Array = taylor[:, :-1] + np.outer(taylor[:, -1], highest)
        self._single = self._transition.item(0) if order == 1 else None
        self.state = np.zeros(order)

    def advance(self, drive: float, samples: int) -> None:
        if self._single is not None:
            self.state[0] = drive + self._single**samples * (self.state.item(0) - drive)
            return
        self.state[0] -= drive
        self.state[:] = np.linalg.matrix_power(self._transition, samples) @ self.state
        self.state[0] += drive
