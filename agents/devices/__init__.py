"""Devices that the paper does not have: batteries, heat pumps, air conditioners and users' own agents."""
