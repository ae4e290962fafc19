"""Taking back a false reading, so that it leaves no mark on a law or its estimator."""
