"""Setpoints that a law which inverts its model cannot hold."""

from collections.abc import Mapping

from stirloop.base.errors import InputError
from stirloop.controllers.law import Design
from stirloop.models.linear import format_roots


def refuse_past_peak(design: Design, setpoint: Mapping[str, float]) -> None:
    reach = design.operating.reach(setpoint)
    if reach.point is None and not reach.trouble:
        design.warn("no steady state was found, so the model's stability and zeros are unchecked")
    if reach.past_peak:
        raise InputError(
            f"{reach.trouble}. This law would drive the input over that peak and diverge; choose a "
            "reachable setpoint, limit the input short of the peak, or use nonlinear_dmc",
            "setpoint",
        )


def refuse_unstable_inverse(design: Design, setpoint: Mapping[str, float]) -> None:
    for point in design.operating.settled([setpoint]):
        linear = design.operating.linear(point)
        if len(unstable := linear.unstable_zeros()):
            raise InputError(
                f"the process is nonminimum phase at {design.operating.label(point)} (zero at "
                f"{format_roots(unstable)} per {design.model.time_unit}), so this law's inverse "
                "is unstable; use model_state_feedback or nonlinear_dmc",
                "law",
            )
