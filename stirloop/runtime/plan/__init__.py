"""A run file becomes a checked plan, one way: text, settings, checks, plan."""
