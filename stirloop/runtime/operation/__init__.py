"""A run in progress: its start and stop, live changes, status and resuming."""
