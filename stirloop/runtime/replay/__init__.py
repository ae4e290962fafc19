"""Feeding a recording, or a historian's table, through the same loop code."""
