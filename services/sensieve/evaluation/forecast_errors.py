"""How far forecasts were off."""

import math
from dataclasses import dataclass

import numpy as np

from sensieve.core.arrays import Array


@dataclass(frozen=True)
class Errors:
    """Shares are in percent, and NaN where they would divide by zero."""

    mape: float  # of each actual value that is not zero: Huang, equation 19
    mape_of_mean: float  # He and Xu, equations 9 to 11
    mse: float
    mpe: float  # the largest error, as a share of its actual value

    @classmethod
    def of(cls, actual: Array, expected: Array) -> "Errors":
        error = np.abs(actual - expected)
        size = np.abs(actual)
        if not len(error):
            return cls(math.nan, math.nan, math.nan, math.nan)
        with np.errstate(over="ignore"):
            shares = 100 * error[size > 0] / size[size > 0]
            worst = error.argmax()
            return cls(
                float(shares.mean()) if len(shares) else math.nan,
                float(100 * error.mean() / (size.mean() or math.nan)),
                float((error**2).mean()),
                float(100 * error[worst] / (size[worst] or math.nan)),
            )
