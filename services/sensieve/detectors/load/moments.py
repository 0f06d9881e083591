"""The mean and the deviation of a window of values, from three sums that a value can enter and leave.

>>> sums = [0.0] * SIZE
>>> for value in 100.0, 2.0, 4.0, 6.0:
...     add(sums, value, ENTER)
>>> add(sums, 100.0, LEAVE)
>>> mean(sums), deviation(sums)
(4.0, 2.0)
"""

import math

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper

# The places in an array of sums.
COUNT = 0
TOTAL = 1
SQUARES = 2
SIZE = 3

# The signs with which a value is added.
ENTER = 1.0
LEAVE = -1.0


@helper
def add(sums: Array, value: float, sign: float) -> None:
    """Let a value ENTER the sums, or LEAVE them."""
    sums[COUNT] += sign
    sums[TOTAL] += sign * value
    sums[SQUARES] += sign * value * value


@helper
def mean(sums: Array) -> float:
    """Return the mean, which is 0 if there are no values."""
    return float(sums[TOTAL] / max(sums[COUNT], 1.0))


@helper
def deviation(sums: Array) -> float:
    """Return the sample's standard deviation, which divides by one less than the count."""
    squares_about_mean = max(sums[SQUARES] - sums[TOTAL] * mean(sums), 0.0)
    return math.sqrt(squares_about_mean / max(sums[COUNT] - 1, 1.0))


def summary(sums: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation that `sensieve explain` shows. This one divides by the count."""
    count, total, squares = sums.tolist()
    count = max(count, 1)
    average = total / count
    variance = max(squares / count - average**2, 0)
    return average, math.sqrt(variance)
