"""What a process is like, and which law suits it."""
