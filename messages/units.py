"""Conversions of units that all packages share."""

KW_PER_MW = 1000.0
MINUTES_A_DAY = 24 * 60
