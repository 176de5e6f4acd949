"""Devices beyond the paper: batteries, heat pumps and air conditioners, and users' own agents."""
