"""Detectors that flag a reading outside a forecast's interval. The models themselves are in `forecasting/`."""
