"""The serial line that Modbus RTU and line instruments share: its settings and both its ends."""
