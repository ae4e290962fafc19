"""Fitting a model's parameters, initial states and deadtimes to plant data."""
