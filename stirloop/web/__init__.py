"""Reports and the operator page."""
