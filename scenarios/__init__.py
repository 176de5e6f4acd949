"""Scenario files, readers of users' data, and the bundled scenarios and tables."""
