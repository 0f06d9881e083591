"""95% intervals from a model's own past errors.

Half the width of an interval is its *reach*. That is the present *size* of the errors, which is their recent mean,
times a *factor*. Each past error was some multiple of the size at its time, and the factor covers 95% of those.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, rank_in

LEVEL = 0.95  # the share of errors that an interval covers
SIGMAS = 1.96  # the reach that does so for a Gaussian, in standard deviations
GAUSSIAN_FACTOR = SIGMAS * math.sqrt(math.pi / 2)  # the same, in mean absolute errors

KEPT_FACTORS = 399
FEWEST_FACTORS = 1 / (1 - LEVEL)  # fewer have no 95% quantile
TOP_FACTORS = round((KEPT_FACTORS + 1) * (1 - LEVEL))  # the quantile is the lowest of so many highest ones
EARLY_WIDENING = 3  # while there are too few factors, the reach after n errors is wider by this over n

SIZE_READINGS = 50  # the memory of the present size
MOST_GROWTH = 8.0  # an error counts as at most so many sizes; one wild error must not widen the interval for long

FIELDS = [
    ("errors", "i8"),  # how many there have been
    ("size", "f8"),
    ("factors", "f4", (KEPT_FACTORS,)),  # a ring; the first error has none, since there was no size before it
]
STATE = np.dtype(FIELDS)


@helper
def reach(state: Row) -> float:
    """Return half the width of the next interval."""
    count = min(state.errors - 1, KEPT_FACTORS)
    if count < FEWEST_FACTORS:
        widening = 1 + EARLY_WIDENING / max(state.errors, 1)
        return float(state.size * GAUSSIAN_FACTOR * widening)

    highest = np.zeros(TOP_FACTORS)
    for index in range(count):
        if state.factors[index] > highest[-1]:
            rank_in(highest, state.factors[index])
    rank = (count + 1) * TOP_FACTORS // (KEPT_FACTORS + 1)  # 1 is the highest
    factor = max(highest[rank - 1], 1.0)
    return float(state.size * factor)


@helper
def learn(state: Row, error: float) -> None:
    """Take in the error of one forecast."""
    error_size = abs(error)
    factor = 0.0
    if state.size:
        error_size = min(error_size, MOST_GROWTH * state.size)
        factor = error_size / state.size
    if state.errors:
        state.factors[(state.errors - 1) % KEPT_FACTORS] = factor
    state.errors += 1
    state.size += (error_size - state.size) / min(state.errors, SIZE_READINGS)


def reaches(errors: Array) -> Array:
    """Return the reach at each of these errors, from those before it.

    Here every error is 2 or -2. The interval is cautious at first, and just covers them once it has seen enough:

    >>> found = reaches(np.tile([2.0, -2.0], 20))
    >>> found[[1, 10, 30]].round(1).tolist()
    [19.7, 6.4, 2.0]
    """
    return _reaches(np.zeros(1, STATE), errors)


@kernel
def _reaches(states: Array, errors: Array) -> Array:
    state = states[0]
    result = np.empty(len(errors))
    for index in range(len(errors)):
        result[index] = reach(state)
        learn(state, errors[index])
    return result


def reaches_ahead(errors: Array, steps: int) -> Array:
    """Return the reach for each of so many steps ahead.

    `errors` has a row for each past forecast, and a column for each of its steps. The reach never shrinks from one
    step to the next. Beyond the last column it grows as a random walk's would, with the root of the steps:

    >>> reaches_ahead(np.array([[1.0], [-3.0], [2.0]]), steps=4).round(1).tolist()
    [3.0, 4.2, 5.2, 6.0]
    """
    quantiles = np.quantile(np.abs(errors), LEVEL, axis=0, method="higher")
    measured = np.maximum.accumulate(quantiles)
    later_steps = np.arange(len(measured) + 1, steps + 1)
    extrapolated = measured[-1] * np.sqrt(later_steps / len(measured))
    return np.concatenate([measured, extrapolated])
