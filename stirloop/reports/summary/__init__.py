"""The report of `analyze summary`."""
