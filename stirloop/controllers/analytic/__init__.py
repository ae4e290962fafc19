"""Laws that invert the model for a requested linear response."""
