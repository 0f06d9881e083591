"""Scores and cleansed readings, as they are written."""
