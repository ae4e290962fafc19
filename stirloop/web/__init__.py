"""The operator page: faceplates and trends of a run in progress, served on loopback."""
