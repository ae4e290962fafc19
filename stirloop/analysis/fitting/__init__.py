"""Fitting a model's parameters, initial states and deadtimes to plant data."""

from stirloop.analysis.fitting.estimation import fit
from stirloop.analysis.fitting.model_text import fitted_model_text
from stirloop.analysis.fitting.records import Record, build_records
from stirloop.analysis.fitting.results import Comparison, Estimate, Fit
from stirloop.analysis.fitting.unknowns import DEADTIME, Request

__all__ = [
    "DEADTIME",
    "Comparison",
    "Estimate",
    "Fit",
    "Record",
    "Request",
    "build_records",
    "fit",
    "fitted_model_text",
]
