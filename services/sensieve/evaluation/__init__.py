"""Measures of how well scores and alerts match known faults, and of how good forecasts are."""
