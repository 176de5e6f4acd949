"""A circuit as tables that carry phases."""
