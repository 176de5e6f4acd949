"""Prices, weather, load shapes and temperatures over time, on the slots of a market day."""
