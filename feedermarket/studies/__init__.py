"""Studies: many runs of one scenario, compared."""
