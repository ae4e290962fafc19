"""The commands and their options. Each imports heavy code only when it is run."""
