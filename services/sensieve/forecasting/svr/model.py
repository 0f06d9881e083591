"""A fitted support vector model as it is stored, and the inputs that it makes of a series' last values.

A *window* is the last `lags` values. Its inputs are in two units, each on top of the other: the size of the recent
changes, and the model's typical `distance` in those.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.forecasting.svr.similarity import Kernel

MOST_VALUES = 3072  # that a fit learns from
FEWEST_LAGS = 2
MOST_LAGS = 8
RECENT_VALUES = 32  # those that give the size of the recent changes, and the recent range
GLITCH_RATIO = 12  # to their mean change; so large a change says nothing of the next
FARTHEST_INPUT = 4.0  # in typical distances; a polynomial must not run away
GENTLE_SLOPE = 0.5  # the paper's τ; here in typical slopes, so that the unit does not matter

# The trends of a window. Each has its own support vectors.
FALLING = 0
GENTLE = 1
RISING = 2
TREND_COUNT = 3

# The first input says where the last value lies in the recent range. Input n is about the value n steps before it.
PLACE_IN_RANGE = 0

FIELDS = [
    ("lags", "i8"),  # 0 until there is a model
    ("distance", "f8"),  # from the last value to the others in a window: the typical one, in recent changes
    ("slope", "f8"),  # the same, from its first value to its last; 0 if one model serves all trends
    ("kernel", "f8", (len(Kernel._fields),)),
    ("starts", "i8", (TREND_COUNT + 1,)),  # of each trend's support vectors, and then their total count
    ("intercepts", "f8", (TREND_COUNT,)),
    ("supports", "f4", (MOST_VALUES, MOST_LAGS)),  # the inputs of each support vector
    ("weights", "f4", (MOST_VALUES,)),
]
MODEL = np.dtype(FIELDS)


def describe(model: Row) -> str:
    """Say what a fit came to, for people."""
    if not model["lags"]:
        return "they hardly vary, so it repeats the last"
    chosen = Kernel(*model["kernel"].tolist())
    trends = "3 trends" if model["slope"] else "one trend"
    return f"{model['lags']} lags, {trends}, {_describe_kernel(chosen)}, C = {chosen.cost:.2g}"


def _describe_kernel(chosen: Kernel) -> str:
    polynomial = f"polynomial (degree {chosen.degree:g})"
    wavelet = f"RBF (a = {chosen.width:g})"
    if chosen.waves:
        wavelet = f"wavelet (a = {chosen.width:g}, k = {chosen.waves:g})"

    if chosen.share == 1:
        return polynomial
    if chosen.share == 0:
        return wavelet
    return f"{chosen.share:g} × {polynomial} + {1 - chosen.share:g} × {wavelet}"


@helper
def read_window(model: Row, values: Array, inputs: Array) -> tuple[int, float]:
    """Set `inputs` from the last of these values. Return their trend, and the size of the recent changes."""
    size = size_of_changes(values)
    if size:
        inputs[PLACE_IN_RANGE] = _place_in_range(values)
        for lag in range(1, model.lags):
            distance = (values[-1 - lag] - values[-1]) / size / model.distance
            distance = min(max(distance, -FARTHEST_INPUT), FARTHEST_INPUT)
            inputs[lag] = distance / math.sqrt(model.lags - 1)
    else:
        for lag in range(model.lags):
            inputs[lag] = 0.0
    return _trend(model, values, size), size


@kernel
def read_windows(models: Array, values: Array) -> tuple[Array, Array, Array]:
    """Return the inputs, the trend and the size of the recent changes for every window that has a value after it."""
    model = models[0]
    count = len(values) - model.lags
    inputs = np.empty((count, model.lags), np.float32)
    trends = np.empty(count, np.int64)
    sizes = np.empty(count)
    for index in range(count):
        trend, size = read_window(model, values[: index + model.lags], inputs[index])
        trends[index] = trend
        sizes[index] = size
    return inputs, trends, sizes


@helper
def size_of_changes(values: Array) -> float:
    """Return the mean absolute change among the recent values. A glitch counts as no change.

    >>> size_of_changes([5.0, 6.0, 3.0])
    2.0
    """
    count = min(len(values), RECENT_VALUES)
    with_glitches = 0.0
    for lag in range(1, count):
        with_glitches += abs(values[-lag] - values[-1 - lag]) / (count - 1)

    size = 0.0
    for lag in range(1, count):
        change = abs(values[-lag] - values[-1 - lag])
        if change <= GLITCH_RATIO * with_glitches:
            size += change / (count - 1)
    return size


@helper
def _place_in_range(values: Array) -> float:
    """Return -1 if the last value is the lowest of the recent ones, up to 1 if it is the highest.

    This min-max scaling stands in place of equation 8.
    """
    last = values[-1]
    low = last
    high = last
    for lag in range(1, min(len(values), RECENT_VALUES)):
        low = min(low, values[-1 - lag])
        high = max(high, values[-1 - lag])
    return float(2 * (last - low) / (high - low) - 1)


@helper
def _trend(model: Row, values: Array, size: float) -> int:
    """Return the trend of the last window.

    Equation 7 weighs the slopes between the turning points by their lengths, which adds up to the net slope.
    """
    rise = values[-1] - values[-model.lags]
    if not model.slope or abs(rise) <= GENTLE_SLOPE * model.slope * size:
        return GENTLE
    return RISING if rise > 0 else FALLING
