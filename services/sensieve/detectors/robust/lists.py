"""Two operations on short arrays of a fixed length, which work in place."""

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper


@helper
def push(values: Array, newest: float) -> None:
    """Put a value first, and drop the last.

    >>> lags = [3.0, 2.0, 1.0]
    >>> push(lags, 4.0)
    >>> lags
    [4.0, 3.0, 2.0]
    """
    for index in range(len(values) - 1, 0, -1):
        values[index] = values[index - 1]
    values[0] = newest


@helper
def insert_sorted(values: Array, count: int, value: float) -> None:
    """Add a value to the first `count`, which are in rising order. There must be room for one more.

    >>> sizes = [1.0, 5.0, 0.0]
    >>> insert_sorted(sizes, 2, 3.0)
    >>> sizes
    [1.0, 3.0, 5.0]
    """
    place = count
    while place > 0 and values[place - 1] > value:
        values[place] = values[place - 1]
        place -= 1
    values[place] = value
