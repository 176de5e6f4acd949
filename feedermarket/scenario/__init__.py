"""Scenarios: their keys, loading them, and building the case that a run clears."""
