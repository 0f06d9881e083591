"""How far forecasts were off."""

import math
from dataclasses import dataclass

import numpy as np

from sensieve.core.arrays import Array


@dataclass(frozen=True)
class Errors:
    """Four measures of a forecast's errors. Shares are in percent, and NaN where they would divide by zero.

    >>> Errors.of(actual=np.array([10.0, 40.0]), expected=np.array([12.0, 36.0]))
    Errors(mape=15.0, mape_of_mean=12.0, mse=10.0, mpe=10.0)
    """

    mape: float  # the mean error as a share of each actual value that is not zero: Huang, equation 19
    mape_of_mean: float  # the mean error as a share of the mean value: He and Xu, equations 9 to 11
    mse: float  # the mean squared error
    mpe: float  # the largest error, as a share of its actual value

    @classmethod
    def of(cls, actual: Array, expected: Array) -> "Errors":
        """Measure the forecasts `expected` against the `actual` values."""
        error = np.abs(actual - expected)
        size = np.abs(actual)
        if not len(error):
            return cls(mape=math.nan, mape_of_mean=math.nan, mse=math.nan, mpe=math.nan)

        with np.errstate(over="ignore"):
            is_nonzero = size > 0
            shares = 100 * error[is_nonzero] / size[is_nonzero]
            worst = error.argmax()
            return cls(
                mape=float(shares.mean()) if len(shares) else math.nan,
                mape_of_mean=_percent(error.mean(), size.mean()),
                mse=float((error**2).mean()),
                mpe=_percent(error[worst], size[worst]),
            )


def _percent(part: float, whole: float) -> float:
    return float(100 * part / whole) if whole else math.nan
