"""The balanced equivalent of an OpenDSS model."""
