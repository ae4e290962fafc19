"""One control loop: its tick, its modes, its faults and the changes it accepts."""
