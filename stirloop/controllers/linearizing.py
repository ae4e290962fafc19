"""The model that the linear baselines work with."""

from stirloop.base.errors import InputError
from stirloop.controllers.law import Design
from stirloop.models.linear import linearized
from stirloop.models.model import Model


def linear_model(design: Design) -> Model:
    """The loop's model, linearised at the steady state of its initial values."""
    nominal = design.operating.nominal
    if nominal is None:
        raise InputError(
            "a linear law needs a steady state to linearise about, and the model has none near "
            "its initial values; give `initial`, or use nonlinear_dmc or pid",
            "law",
        )
    return linearized(design.model, nominal.state, nominal.inputs)
