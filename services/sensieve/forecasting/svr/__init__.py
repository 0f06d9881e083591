"""Support vector regression on a series' last values, with a model for each trend: He and Xu (2019).

It predicts the change from the last value, and measures everything in the *size* of the recent changes. A model of the
values themselves cannot follow a wind that leaves the range of its training, or that grows calmer.

`model.py` holds the stored model and its inputs, `similarity.py` the paper's kernel functions, `fitting.py` the choice
among them, and `prediction.py` the forecasts.
"""

from sensieve.forecasting.svr.fitting import FEWEST_ROWS, Fit, fit
from sensieve.forecasting.svr.model import FIELDS, MODEL, MOST_LAGS, MOST_VALUES, RECENT_VALUES, describe
from sensieve.forecasting.svr.prediction import (
    TRUST,
    TRUST_FIELDS,
    learn_trust,
    one_step_forecasts,
    paths,
    predict,
    trusted_share,
)
from sensieve.forecasting.svr.similarity import Kernel

__all__ = [
    "FEWEST_ROWS",
    "FIELDS",
    "MODEL",
    "MOST_LAGS",
    "MOST_VALUES",
    "RECENT_VALUES",
    "TRUST",
    "TRUST_FIELDS",
    "Fit",
    "Kernel",
    "describe",
    "fit",
    "learn_trust",
    "one_step_forecasts",
    "paths",
    "predict",
    "trusted_share",
]
