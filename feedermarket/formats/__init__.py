"""Readers of other programs' files: feeders, series and tables. They know nothing of scenarios."""
