"""The built-in reactors and the simulated plant."""
