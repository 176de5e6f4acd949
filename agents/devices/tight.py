"""Clarabel's settings for a device's own problem."""

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
"""A plan's error is about the square root of the gap, and plans are needed to a millionth of rated power."""
