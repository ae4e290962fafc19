"""Laboratory instruments that speak lines of text on a serial port, and their emulator."""
