"""The operator: the feeder, its limits, and the rounds that clear a slot."""
