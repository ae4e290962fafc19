"""When a loop ticks, and where its law computes."""
