"""Dynamic matrix control, linear and nonlinear."""
