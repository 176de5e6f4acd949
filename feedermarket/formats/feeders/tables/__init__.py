"""A feeder as a folder of CSV tables."""
