"""Results as sections of text, tables and figures, which the terminal and a page both show."""
