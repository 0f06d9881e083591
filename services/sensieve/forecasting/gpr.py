"""Gaussian process regression for short series: Huang and others (2019), section 2.1.

A process on the values themselves falls back to their mean, and so misses a growing series. This one is on the rises
from each value to the next, after a Box-Cox transform whose power is one more hyper-parameter. A rise is the sum of a
steady drift, a drift that changes smoothly (the squared exponential), a random walk, and the change in the noise.
"""

import math
from functools import partial

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.limits import LARGEST_VALUE
from sensieve.forecasting import cholesky, transitions

WINDOW = 64  # values; each evaluation costs the cube of this
FEWEST_ROWS = 5
MOST_EVALUATIONS, LEAST_GAIN = 10_000, 0.01  # of the log likelihood, in a round
SPENT = 5  # degrees of freedom, on the hyper-parameters
VARIANCE_RANGE = 1e5
LENGTHS = (2.0, 64.0)
LEAST_POWER = 0.01
WIDEST_RATIO = 1e12  # between values that are transformed

STEADY, SMOOTH, WALK, NOISE, LENGTH, POWER = range(SETTINGS := 6)
FIELDS = [
    ("settings", "f8", (SETTINGS,)),  # each from -0.5 to 0.5
    ("unit", "f8"),  # what values are divided by before the transform; 0 if they have both signs
    ("floor", "f8"),  # below this the transform goes on in a straight line
]
MODEL = np.dtype(FIELDS)


def fit(times: Array, values: Array, optimiser: str) -> Array:
    """A MODEL row that maximises the marginal likelihood (equation 9) of the latest values."""
    times = times[-WINDOW:]
    values = values[-WINDOW:]
    model = np.zeros(1, MODEL)
    if len(values) < FEWEST_ROWS or values.min() == values.max():
        return model
    sizes = values * np.sign(values[0])
    if sizes.min() > max(sizes.max() / WIDEST_RATIO, 1 / LARGEST_VALUE):
        model["unit"] = np.sign(values[0]) * np.exp(np.log(sizes).mean())
        model["floor"] = (values / model["unit"]).min() / 2
    cost = partial(_costs, model, times, values)
    low = np.full(SETTINGS, 0.5)
    high = np.full(SETTINGS, 1.5)
    if optimiser == "gradient":
        from scipy.optimize import minimize

        best = minimize(lambda x: cost(x[None])[0], np.ones(SETTINGS), method="L-BFGS-B", bounds=np.c_[low, high]).x
    elif optimiser == "sta":
        best = transitions.Search(cost, low, high, 0).plain(MOST_EVALUATIONS).best
    else:
        best = transitions.Search(cost, low, high, 0).modified(MOST_EVALUATIONS, LEAST_GAIN).best
    model["settings"] = best - 1
    return model


def shares(model: Row) -> dict[str, float]:
    """Of a rise's variance, in percent."""
    variances = VARIANCE_RANGE ** model["settings"][:LENGTH] * [1, 1, 1, 2]
    names = "steady drift", "smooth drift", "random walk", "noise"
    return dict(zip(names, (100 * variances / variances.sum()).tolist(), strict=True))


def describe(model: Row) -> str:
    power = LEAST_POWER + (1 - LEAST_POWER) * (model["settings"][POWER] + 0.5)
    parts = ", ".join(f"{share:.0f}% {name}" for name, share in shares(model).items() if share >= 0.5)
    return f"Box-Cox power {power:.2f}; {parts}" if model["unit"] else parts


def quantiles(sigmas: float) -> Array:
    """For each count of values, Student's t with the tail of so many standard deviations."""
    from scipy import special

    freedom = np.maximum(np.arange(WINDOW + 1) - 1 - SPENT, 2)
    return np.asarray(-special.stdtrit(freedom, max(special.ndtr(-sigmas), 1e-30)))


@kernel
def forecast(models: Array, times: Array, values: Array, future: Array, quantile: float) -> Array:
    """For each future time a row: the forecast, and the lower and upper bounds."""
    model = models[0]
    count = len(values) - 1
    ahead = len(future)
    scales = _scales(model)
    lower = np.empty((count, count))
    spans = _spans(np.concatenate((times, future)), count)
    rises = _rises(model, values)
    variance = _condition(scales, spans, rises, lower) / max(count - SPENT, 2)
    result = np.empty((ahead, 3))
    cross = np.zeros(count)
    weights = np.empty(count)
    if not variance:  # the transform's rounding must not pass for a change
        return np.full((ahead, 3), values[-1])
    last = _warp(model, values[-1])
    prior = 0.0
    for step in range(count, count + ahead):  # equations 5 and 6, for the sum of the rises up to it
        for other in range(step + 1):
            shared = _covariance(scales, spans, step, other)
            if other < count:
                cross[other] += shared
            else:
                prior += shared if other == step else 2 * shared
        for other in range(count):
            weights[other] = cross[other]
        cholesky.solve(lower, weights)
        mean = last + cholesky.dot(cross, rises)
        reach = quantile * math.sqrt(variance * max(prior - cholesky.dot(cross, weights), 0.0))
        one = _unwarp(model, mean - reach)
        two = _unwarp(model, mean + reach)
        row = result[step - count]
        row[0] = _unwarp(model, mean)
        row[1] = min(one, two)
        row[2] = max(one, two)
    return result


@kernel
def _costs(models: Array, times: Array, values: Array, points: Array) -> Array:
    """The negative log likelihood at each point, with the overall variance at its best, and less a constant."""
    model = models[0]
    count = len(values) - 1
    spans = _spans(times, count)
    lower = np.empty((count, count))
    costs = np.empty(len(points))
    stretch = 0.0
    for index in range(1, len(values) if model.unit else 0):
        stretch += math.log(values[index] / model.unit)
    for index in range(len(points)):
        for setting in range(SETTINGS):
            model.settings[setting] = points[index, setting] - 1
        misfit = _condition(_scales(model), spans, _rises(model, values), lower)
        costs[index] = count / 2 * math.log(max(misfit, 1e-300)) - (_power(model) - 1) * stretch
        for row in range(count):
            costs[index] += math.log(lower[row, row])
    return costs


@helper
def _condition(scales: Array, spans: Array, rises: Array, lower: Array) -> float:
    """Factor the covariance, multiply `rises` by its inverse, and return their squared length under it."""
    for row in range(len(rises)):
        for column in range(row + 1):
            lower[row, column] = _covariance(scales, spans, row, column)
    cholesky.factor(lower, lower)
    given = rises.copy()
    cholesky.solve(lower, rises)
    return max(cholesky.dot(given, rises), 0.0)


@helper
def _covariance(scales: Array, spans: Array, one: int, other: int) -> float:
    apart = (spans[one, 1] - spans[other, 1]) / scales[LENGTH]
    smooth = math.exp(-apart * apart / 2) if abs(apart) < 9 else 0.0
    shared = spans[one, 0] * spans[other, 0] * (scales[STEADY] + scales[SMOOTH] * smooth)
    if one == other:
        return float(shared + scales[WALK] * spans[one, 0] + 2 * scales[NOISE])
    return float(shared - scales[NOISE] * (one == other + 1))


@helper
def _scales(model: Row) -> Array:
    scales = np.empty(LENGTH + 1)
    for part in range(LENGTH):
        scales[part] = VARIANCE_RANGE ** model.settings[part]
    scales[LENGTH] = LENGTHS[0] * (LENGTHS[1] / LENGTHS[0]) ** (model.settings[LENGTH] + 0.5)
    return scales


@helper
def _spans(times: Array, known: int) -> Array:
    """The length and the middle of each rise, in mean steps of the `known` ones."""
    spans = np.empty((len(times) - 1, 2))
    step = max(times[max(known, 1)] - times[0], 1) / max(known, 1)
    for index in range(len(spans)):
        spans[index, 0] = max(times[index + 1] - times[index], 1) / step
        spans[index, 1] = (times[index] - times[0]) / step + spans[index, 0] / 2
    return spans


@helper
def _rises(model: Row, values: Array) -> Array:
    rises = np.empty(len(values) - 1)
    before = _warp(model, values[0])
    for index in range(len(rises)):
        now = _warp(model, values[index + 1])
        rises[index] = now - before
        before = now
    return rises


@helper
def _power(model: Row) -> float:
    return float(LEAST_POWER + (1 - LEAST_POWER) * (model.settings[POWER] + 0.5))


@helper
def _warp(model: Row, value: float) -> float:
    if not model.unit:
        return value
    size = value / model.unit
    power = _power(model)
    kept = max(size, model.floor)
    return float(kept**power / power + (size - kept) * kept ** (power - 1))


@helper
def _unwarp(model: Row, warped: float) -> float:
    if model.unit:
        power = _power(model)
        kept = max(warped, model.floor**power / power)
        warped = model.unit * ((kept * power) ** (1 / power) + (warped - kept) / model.floor ** (power - 1))
    return min(max(warped, -10 * LARGEST_VALUE), 10 * LARGEST_VALUE)
