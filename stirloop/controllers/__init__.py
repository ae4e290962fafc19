"""Control laws and state estimators: synchronous, with no clock and no I/O."""
