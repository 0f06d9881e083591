"""Detectors that flag a reading outside a forecast's interval."""
