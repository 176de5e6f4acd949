"""Load aggregators: their households' appliances, and how those answer prices.

An appliance has a window of its own, which opens when it wakes and within which it must run. A *member* is
one aggregator of a fleet. Symbols such as e_min, E_max and κ are those of docs/reference/model.md.
"""
