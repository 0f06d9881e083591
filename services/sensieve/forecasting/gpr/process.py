"""The Gaussian process on a series' rises: their covariance, their likelihood, and the forecast."""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.forecasting import box_cox, cholesky
from sensieve.forecasting.box_cox import BoxCox
from sensieve.forecasting.gpr.model import SETTING_COUNT, WINDOW, Scales, scales_of, transform_of

SPENT_FREEDOM = 5  # the degrees of freedom that go to the hyper-parameters
LEAST_FREEDOM = 2
LEAST_TAIL = 1e-30  # a probability; it keeps a quantile finite
SMOOTH_REACH = 9  # in lengths; beyond it the squared exponential is under 3e-18, and counts as 0
LEAST_MISFIT = 1e-300  # keeps its logarithm finite

# The search sees each setting plus this. Its operators scale a coordinate, so they hardly move one that is near 0.
SEARCH_OFFSET = 1

# The columns of what `forecast` returns.
EXPECTED = 0
LOWER = 1
UPPER = 2
COLUMN_COUNT = 3

# The time that one rise covers, in mean steps of the series.
SPAN = np.dtype([("length", "f8"), ("middle", "f8")])


def quantiles(sigmas: float) -> Array:
    """Return, for each count of values, the quantile of Student's t with the tail of so many standard deviations.

    The fewer the values, the wider the interval:

    >>> quantiles(1.96)[[10, 64]].round(2).tolist()
    [2.78, 2.0]
    """
    from scipy import special

    rise_counts = np.arange(WINDOW + 1) - 1
    freedom = np.maximum(rise_counts - SPENT_FREEDOM, LEAST_FREEDOM)
    tail = max(special.ndtr(-sigmas), LEAST_TAIL)
    return np.asarray(-special.stdtrit(freedom, tail))


@kernel
def forecast(models: Array, times: Array, values: Array, future: Array, quantile: float) -> Array:
    """Return a row for each `future` time: the forecast, its lower bound and its upper bound.

    `models` holds one MODEL row, and `quantile` comes from `quantiles`.
    A forecast is the last value plus all rises up to its time, so equations 5 and 6 are applied to that sum.
    """
    model = models[0]
    scales = scales_of(model)
    transform = transform_of(model)
    known = len(values) - 1  # rises
    spans = _spans(np.concatenate((times, future)), known)

    factor = np.empty((known, known))
    weighted_rises = _rises(transform, values)
    misfit = _condition(scales, spans, weighted_rises, factor)
    variance = misfit / max(known - SPENT_FREEDOM, LEAST_FREEDOM)
    if not variance:  # the series is constant, and the transform's rounding must not pass for a change
        return np.full((len(future), COLUMN_COUNT), values[-1])

    result = np.empty((len(future), COLUMN_COUNT))
    last = box_cox.forward(transform, values[-1])
    prior = 0.0  # the variance of the sum, if no rise were known
    cross = np.zeros(known)  # the covariance of the sum with each known rise
    weights = np.empty(known)
    for step in range(len(future)):
        # Add this step's rise to the sum.
        rise = known + step
        for other in range(rise + 1):
            shared = covariance(scales, spans, rise, other)
            if other < known:
                cross[other] += shared
            elif other == rise:
                prior += shared
            else:
                prior += 2 * shared

        # The mean and the variance of the sum, given the known rises.
        for other in range(known):
            weights[other] = cross[other]
        cholesky.solve(factor, weights)
        mean = last + cholesky.dot(cross, weighted_rises)
        posterior = max(prior - cholesky.dot(cross, weights), 0.0)
        reach = quantile * math.sqrt(variance * posterior)

        # A series of negative values has a negative unit, which swaps the bounds.
        one_bound = box_cox.inverse(transform, mean - reach)
        other_bound = box_cox.inverse(transform, mean + reach)
        result[step, EXPECTED] = box_cox.inverse(transform, mean)
        result[step, LOWER] = min(one_bound, other_bound)
        result[step, UPPER] = max(one_bound, other_bound)
    return result


@kernel
def costs(models: Array, times: Array, values: Array, points: Array) -> Array:
    """Return the negative log likelihood (equation 9) at each of these points of the search, less a constant.

    The overall variance is taken at its best for each point. The settings in `models` are overwritten.
    """
    model = models[0]
    count = len(values) - 1  # rises
    spans = _spans(times, count)
    log_sizes = _sum_of_log_sizes(model, values)
    factor = np.empty((count, count))

    result = np.empty(len(points))
    for index in range(len(points)):
        for setting in range(SETTING_COUNT):
            model.settings[setting] = points[index, setting] - SEARCH_OFFSET
        transform = transform_of(model)
        misfit = _condition(scales_of(model), spans, _rises(transform, values), factor)

        log_jacobian = (transform.power - 1) * log_sizes  # so that different powers can be compared
        cost = count / 2 * math.log(max(misfit, LEAST_MISFIT)) - log_jacobian
        for row in range(count):  # adds half the log of the covariance's determinant
            cost += math.log(factor[row, row])
        result[index] = cost
    return result


@helper
def covariance(scales: Scales, spans: Array, rise: int, other: int) -> float:
    """Return the covariance of two rises. `other` must not be the later one.

    A rise has all four parts in common with itself. With its neighbour it shares the drifts, and one value's noise
    with the opposite sign. With a distant rise it shares only the steady drift:

    >>> scales = Scales(steady=1.0, smooth=10.0, walk=100.0, noise=1000.0, length=2.0)
    >>> spans = _spans(np.arange(40), 39).view(np.recarray)
    >>> [round(covariance(scales, spans, 30, other), 1) for other in (30, 29, 0)]
    [2111.0, -990.2, 1.0]
    """
    span = spans[rise]
    other_span = spans[other]
    apart = (span.middle - other_span.middle) / scales.length
    nearness = math.exp(-apart * apart / 2) if abs(apart) < SMOOTH_REACH else 0.0
    of_drifts = span.length * other_span.length * (scales.steady + scales.smooth * nearness)
    if rise == other:
        return float(of_drifts + scales.walk * span.length + 2 * scales.noise)
    if rise == other + 1:
        return float(of_drifts - scales.noise)
    return float(of_drifts)


@helper
def _condition(scales: Scales, spans: Array, rises: Array, factor: Array) -> float:
    """Return the *misfit* of the rises: their squared length under the inverse of their covariance.

    It also sets `factor` to the covariance's Cholesky factor, and multiplies `rises` in place by that inverse.
    """
    for row in range(len(rises)):
        for column in range(row + 1):
            factor[row, column] = covariance(scales, spans, row, column)
    cholesky.factor(factor, factor)

    given = rises.copy()
    cholesky.solve(factor, rises)
    return max(cholesky.dot(given, rises), 0.0)


@helper
def _spans(times: Array, known: int) -> Array:
    """Return the SPAN of each rise between these times. The mean step is that of the first `known` rises."""
    steps = max(known, 1)
    mean_step = max(times[steps] - times[0], 1) / steps
    spans = np.empty(len(times) - 1, SPAN)
    for index in range(len(spans)):
        start = (times[index] - times[0]) / mean_step
        length = max(times[index + 1] - times[index], 1) / mean_step
        spans[index]["length"] = length
        spans[index]["middle"] = start + length / 2
    return spans


@helper
def _rises(transform: BoxCox, values: Array) -> Array:
    """Return the differences of the transformed values."""
    rises = np.empty(len(values) - 1)
    before = box_cox.forward(transform, values[0])
    for index in range(len(rises)):
        after = box_cox.forward(transform, values[index + 1])
        rises[index] = after - before
        before = after
    return rises


@helper
def _sum_of_log_sizes(model: Row, values: Array) -> float:
    """Return the sum of the logarithms of all values but the first, in the model's unit; or 0 if it has none."""
    total = 0.0
    if model.unit:
        for index in range(1, len(values)):
            total += math.log(values[index] / model.unit)
    return total
