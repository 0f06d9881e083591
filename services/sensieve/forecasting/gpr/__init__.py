"""Gaussian process regression for short series: Huang and others (2019), section 2.1.

A process on the values themselves falls back to their mean, and so misses a growing series. This one is on the *rises*
from each value to the next, after a Box-Cox transform whose power is one more hyper-parameter. A rise is the sum of a
steady drift, a drift that changes smoothly (the squared exponential), a random walk, and the change in the noise.

`model.py` holds the hyper-parameters, `process.py` the covariance and the forecast, and `fitting.py` the search.
"""

from sensieve.forecasting.gpr.fitting import FEWEST_ROWS, fit
from sensieve.forecasting.gpr.model import FIELDS, MODEL, SETTING_COUNT, WINDOW, describe, variance_shares
from sensieve.forecasting.gpr.process import forecast, quantiles

__all__ = [
    "FEWEST_ROWS",
    "FIELDS",
    "MODEL",
    "SETTING_COUNT",
    "WINDOW",
    "describe",
    "fit",
    "forecast",
    "quantiles",
    "variance_shares",
]
