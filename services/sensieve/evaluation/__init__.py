"""Measures of how well scores match known faults."""
