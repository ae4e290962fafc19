"""Linear internal model control, the baseline that knows no nonlinearity."""

import math
from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field

from stirloop.base.errors import InputError
from stirloop.base.settings import Count
from stirloop.controllers.analytic import auxiliary
from stirloop.controllers.analytic.inversion import Inversion, derivative_chains
from stirloop.controllers.analytic.response import ResponseSettings, drift_gain
from stirloop.controllers.law import Design, Law, Sample
from stirloop.models.model import Model


class ImcSettings(ResponseSettings):
    filter_order: Annotated[Count, Field(ge=1, le=10)] | None = None
    """At least the relative order, which is the default. Needs time_constant."""


class Imc(Law[ImcSettings]):
    """Linear IMC without windup, on the model linearised at its initial steady state.

    Q = F / L-, where F is the requested response and L- is the model with its unstable zeros
    mirrored and its deadtime removed. It is realised as state feedback on a model that gets the
    applied input, which is Zheng, Kothare and Morari's modified IMC (Valluri et al. 1998, eq 26).
    """

    Settings = ImcSettings

    def __init__(self, settings: ImcSettings, design: Design, sample: Sample) -> None:
        super().__init__(settings, design, sample)
        model = design.model
        chains = derivative_chains(design, [model.outputs[name] for name in design.controlled])
        orders = [len(chain) - 1 for chain in chains]
        nominal = design.operating.nominal
        if nominal and auxiliary.unstable_zeros(design, [nominal]):
            design.require_single("for a nonminimum-phase process, imc")
            effect = design.operating.linear(nominal).b[:, 0] / model.state_scales
            chains = [[auxiliary.mirrored(design, nominal, int(np.abs(effect).argmax()))]]
            for _ in range(orders[0]):  # mirroring keeps the relative order
                chains[0].append(ca.jtimes(chains[0][-1], model.x, model.rhs))
        gammas = settings.coefficients(design, orders)
        self._inversion = Inversion(design, sample, chains, gammas, linear=True)
        self.drift_gain = drift_gain(design, max(g[0] for g in gammas))
        extra = [(settings.filter_order or order) - order for order in orders]
        if min(extra) < 0 or (max(extra) > 0 and settings.gamma):
            message = f"needs time_constant, and at least the relative order, {max(orders)}"
            raise InputError(message, "filter_order")
        self._taus = [g[0] / len(g) * model.seconds_per_unit for g in gammas]
        self._lags = [np.zeros(count) for count in extra]
        self.memory = {f"lags{index}": lags for index, lags in enumerate(self._lags)}

    @classmethod
    def model_for(cls, settings: ImcSettings, design: Design) -> Model:
        return design.linearized_model()

    def start(self) -> None:
        self._inversion.start()
        for lags, output in zip(self._lags, self.sample.predicted, strict=False):
            lags.fill(output)

    def compute(self) -> list[float]:
        sample, targets = self.sample, []
        for index, lags in enumerate(self._lags):
            target = sample.setpoint[index] - sample.offset[index]
            for stage in range(len(lags)):
                share = -math.expm1(-sample.elapsed / self._taus[index])
                before = lags.item(stage)
                lags[stage] = before + share * (target - before)
                target = (before + lags.item(stage)) / 2  # its mean over the coming hold
            targets.append(target)
        return self._inversion.solve(targets)
