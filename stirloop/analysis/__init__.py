"""Design checks, nonlinearity measures, fitting and sweeps."""
