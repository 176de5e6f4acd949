"""The unbalanced network: every conductor of the feeder, in the AC equations."""
