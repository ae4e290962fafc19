"""Recordings: one SQLite file per run, written off the loop and complete in itself."""
