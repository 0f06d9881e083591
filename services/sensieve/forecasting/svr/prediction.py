"""Forecasts from a fitted support vector model.

A forecast is the last value plus the predicted change, of which only the *trusted share* is taken: the share that has
lately come true. So a model that no longer fits gives way to repeating the last value.
"""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.forecasting.svr.model import FARTHEST_INPUT, RECENT_VALUES, read_window
from sensieve.forecasting.svr.similarity import similarity

TRUST_READINGS = 100  # the memory of the two means below

TRUST_FIELDS = [
    ("agreement", "f8"),  # the fading mean of the predicted change times the actual one
    ("boldness", "f8"),  # the fading mean of the predicted change squared
]
TRUST = np.dtype(TRUST_FIELDS)


@helper
def predict(model: Row, values: Array) -> tuple[float, float]:
    """Return the change that follows these values, in sizes of the recent changes; and that size.

    Both are 0 until there is a model.
    """
    if not model.lags:
        return 0.0, 0.0
    inputs = np.empty(model.lags, np.float32)
    trend, size = read_window(model, values, inputs)
    change = model.intercepts[trend]
    for support in range(model.starts[trend], model.starts[trend + 1]):
        change += model.weights[support] * similarity(model.kernel, inputs, model.supports[support])
    return float(change), size


@helper
def trusted_share(trust: Row) -> float:
    """Return the share of the predicted changes that has lately come true, from 0 to 1.

    >>> trust = np.zeros(1, TRUST).view(np.recarray)[0]
    >>> trusted_share(trust)
    1.0
    >>> learn_trust(trust, predicted=2.0, size=1.0, change=0.5)
    >>> trusted_share(trust)
    0.25
    """
    if not trust.boldness:
        return 1.0
    share = trust.agreement / trust.boldness
    return float(min(max(share, 0.0), 1.0))


@helper
def learn_trust(trust: Row, predicted: float, size: float, change: float) -> None:
    """Take in how one prediction turned out. `predicted` and `size` come from `predict`, and `change` is what came."""
    if not size:
        return
    actual = min(max(change / size, -FARTHEST_INPUT), FARTHEST_INPUT)
    trust.agreement += (predicted * actual - trust.agreement) / TRUST_READINGS
    trust.boldness += (predicted * predicted - trust.boldness) / TRUST_READINGS


@kernel
def one_step_forecasts(models: Array, trusts: Array, values: Array, start: int, stop: int) -> Array:
    """Return the forecasts of `values[start:stop]`, each made one step ahead.

    `models` holds one MODEL row. `trusts` holds one TRUST row, which learns from each forecast.
    """
    model = models[0]
    trust = trusts[0]
    result = np.empty(stop - start)
    for index in range(start, stop):
        last = values[index - 1]
        change, size = predict(model, values[:index])
        result[index - start] = last + trusted_share(trust) * change * size
        learn_trust(trust, change, size, values[index] - last)
    return result


@kernel
def paths(models: Array, trusts: Array, values: Array, origins: Array, steps: int) -> Array:
    """Return a row for each origin, with the forecasts of so many values from that index on.

    Only the values before the origin are used: each forecast is fed back to make the next. The trust is not changed.
    """
    model = models[0]
    share = trusted_share(trusts[0])
    result = np.empty((len(origins), steps))
    path = np.empty(RECENT_VALUES + steps)  # the recent values, and then the forecasts
    for index in range(len(origins)):
        origin = origins[index]
        known = min(origin, RECENT_VALUES)
        for place in range(known):
            path[place] = values[origin - known + place]

        for step in range(steps):
            place = known + step
            change, size = predict(model, path[:place])
            path[place] = path[place - 1] + share * change * size
            result[index, step] = path[place]
    return result
