"""The exact circuit of an OpenDSS model, conductor by conductor."""
