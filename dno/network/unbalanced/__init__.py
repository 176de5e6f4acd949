"""The unbalanced network, which has every conductor of the feeder, under the AC equations."""
