"""Private decisions of aggregators, generators, the substation and other devices."""
