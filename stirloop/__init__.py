"""Nonlinear model-based control in soft real time."""
