"""Generators and the substation."""
