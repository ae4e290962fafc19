"""Clocks, the scheduler, the loop, modes, recording and replay."""
