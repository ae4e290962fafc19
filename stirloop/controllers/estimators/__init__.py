"""Estimators, which keep a sample's state and output offsets up to date."""
