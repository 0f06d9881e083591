"""One account's estimate of the true loads. Given the account's verdicts, it is a Kalman filter.

The filter has SIZE quantities: the true loads of the open readings, by lag, and then the *offset*, which is by how much
the last wrong load was wrong. `means` and `covariances` are always those of one account's quantities.
"""

import math
from typing import NamedTuple

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.robust import corruption, model, noise
from sensieve.detectors.robust.model import LAGS
from sensieve.detectors.robust.ways import (
    ALL_RIGHT,
    ANY_AMOUNT,
    AS_BEFORE,
    LOST_LEVEL,
    NEWEST,
    OPEN,
    PREVIOUS,
    RIGHT,
    is_usual,
)

OFFSET = OPEN  # its place, after the loads
SIZE = OPEN + 1

OFFSET_DRIFT = 0.1  # of a lasting offset in each step, in standard deviations
PROPORTIONAL = 0.75  # an offset may be a share of the load, or not; it follows a change of the load by this much

# A forecast's error has Student's t distribution. Its degrees of freedom go by Geary's ratio of the sensor's errors.
LEAST_FREEDOM = 6.0
MOST_FREEDOM = 30.0
HEAVY_RATIO = 0.765  # or lower has the least
LIGHT_RATIO = 0.79  # or higher has the most
MORE_FREEDOM = 12.0  # times the share of wrong loads: among many of those, a large error is less readily believed

# Room to work in, which is never stored.
WORK = [("cross", "f8", (SIZE,))]  # each quantity's covariance with a forecast or with a reading


class Offset(NamedTuple):
    """By how much a load is expected to be wrong."""

    mean: float
    variance: float
    covariance: float  # with the true load


@helper
def expected_offset(sensor: Row, account: int, way: int) -> Offset:
    """Return the offset that an account expects if the newest load comes in this way. Most ways expect none."""
    if way == AS_BEFORE:
        covariances = sensor.covariances[account]
        drift = (OFFSET_DRIFT * OFFSET_DRIFT) * covariances[NEWEST, NEWEST]
        variance = covariances[OFFSET, OFFSET] + drift
        return Offset(sensor.means[account, OFFSET], variance, covariances[NEWEST, OFFSET])
    if is_usual(way):
        unit = corruption.unit(sensor, sensor.means[account, NEWEST])
        side = corruption.side_of_way(way)
        return Offset(sensor.usual_size[side] * unit, (sensor.usual_scatter[side] * unit) ** 2, 0.0)
    return Offset(0.0, 0.0, 0.0)


@helper
def degrees_of_freedom(sensor: Row) -> float:
    """Return those of Student's t for this sensor's errors. The fewer they are, the heavier its tails."""
    lightness = (noise.geary_ratio(sensor) - HEAVY_RATIO) / (LIGHT_RATIO - HEAVY_RATIO)
    freedom = LEAST_FREEDOM
    if lightness > 0:
        freedom *= (MOST_FREEDOM / LEAST_FREEDOM) ** min(lightness, 1.0)
    return freedom + MORE_FREEDOM * corruption.share(sensor)


@helper
def predict(sensor: Row, account: int, noise_variance: float, work: Row) -> None:
    """Move an account on by one step, with its forecast as the newest load. `model.prepare` comes first."""
    means = sensor.means[account]
    covariances = sensor.covariances[account]
    cross = work.cross
    forecast = model.forecast(sensor, work, means)

    # The forecast inherits the doubt about its lags.
    for row in range(SIZE):
        cross[row] = 0.0
        for lag in range(LAGS):
            cross[row] += work.lag_weights[lag] * covariances[lag, row]
    inherited = 0.0
    for lag in range(LAGS):
        inherited += work.lag_weights[lag] * cross[lag]

    # Under an unstable regression that doubt would explode, so it is kept within the width of the recent loads.
    kept = min((2 * sensor.swing) ** 2 / inherited, 1.0) if inherited > 0 else 0.0

    # Every load becomes one step older, and the forecast comes first.
    for row in range(SIZE - 1, NEWEST, -1):
        means[row] = means[_place_before(row)]
        for column in range(SIZE - 1, NEWEST, -1):
            covariances[row, column] = covariances[_place_before(row), _place_before(column)]
    means[NEWEST] = forecast
    covariances[NEWEST, NEWEST] = kept * max(inherited, 0.0) + noise_variance
    for row in range(PREVIOUS, SIZE):
        _set_covariance(covariances, NEWEST, row, cross[_place_before(row)] * math.sqrt(kept))

    _predict_offset(sensor, account, means, covariances)


@helper
def _place_before(place: int) -> int:
    """Return where a quantity was one step ago."""
    return OFFSET if place == OFFSET else place - 1


@helper
def _predict_offset(sensor: Row, account: int, means: Array, covariances: Array) -> None:
    """Carry the offset on to the newest load."""
    if sensor.ways[account] == ALL_RIGHT:
        means[OFFSET] = 0.0
        _make_certain(covariances, OFFSET)
        return

    growth = corruption.unit(sensor, means[NEWEST]) / corruption.unit(sensor, means[PREVIOUS]) - 1
    change_if_proportional = means[OFFSET] * growth
    means[OFFSET] += PROPORTIONAL * change_if_proportional
    covariances[OFFSET, OFFSET] += (change_if_proportional / 2) ** 2


@helper
def update(sensor: Row, account: int, way: int, value: float, noise_variance: float, work: Row, rank: int) -> None:
    """Work out what an account becomes if the newest load came as `value` in this way. The account is left as it is.

    The result goes to `work.means[rank]` and `work.covariances[rank]`. `noise_variance` is as for `predict`.
    """
    means = work.means[rank]
    covariances = work.covariances[rank]
    copy(sensor.means[account], sensor.covariances[account], means, covariances)
    if way != RIGHT and way != AS_BEFORE:  # only those two keep the last offset in mind
        _make_certain(covariances, OFFSET)

    if way == LOST_LEVEL:
        _move_to(value, means, covariances)
        return
    if way == ANY_AMOUNT:
        _blame_offset(value, means, covariances)
        return

    # The reading is the true load, plus the offset times this weight.
    offset = expected_offset(sensor, account, way)
    if way == RIGHT:
        offset_weight = 0.0
    else:
        offset_weight = 1.0
        means[OFFSET] = offset.mean
        covariances[OFFSET, OFFSET] = offset.variance
    error = value - means[NEWEST] - offset.mean
    error_variance = covariances[NEWEST, NEWEST] + offset.variance + 2 * offset_weight * covariances[NEWEST, OFFSET]
    error_variance = max(error_variance, noise_variance)

    # By Student's t, a large error is likely this load's own, and says less of the earlier ones.
    excess = max(error * error / error_variance - 1, 0.0)
    extra_noise = noise_variance * excess / (degrees_of_freedom(sensor) + 1)
    covariances[NEWEST, NEWEST] += extra_noise
    error_variance += extra_noise

    for row in range(SIZE):
        work.cross[row] = covariances[NEWEST, row] + offset_weight * covariances[OFFSET, row]
    _correct(means, covariances, work.cross, error, error_variance)

    if way == RIGHT:
        means[NEWEST] = value
        _make_certain(covariances, NEWEST)
    for row in range(SIZE):
        if not covariances[row, row] > 0:  # rounding may leave less than nothing
            _make_certain(covariances, row)


@helper
def _correct(means: Array, covariances: Array, cross: Array, error: float, error_variance: float) -> None:
    """Apply Kalman's correction for a reading that is `error` from what was expected."""
    for row in range(SIZE):
        gain = cross[row] / error_variance
        means[row] += gain * error
        for column in range(SIZE):
            covariances[row, column] -= gain * cross[column]


@helper
def _move_to(value: float, means: Array, covariances: Array) -> None:
    """Take a value for the true load, and move all the open loads by as much as the newest."""
    shift = value - means[NEWEST]
    for lag in range(OPEN):
        means[lag] += shift
    _make_certain(covariances, NEWEST)
    means[OFFSET] = 0.0


@helper
def _blame_offset(value: float, means: Array, covariances: Array) -> None:
    """Take a value's whole error for the offset. It then says nothing of the true load."""
    means[OFFSET] = value - means[NEWEST]
    covariances[OFFSET, OFFSET] = covariances[NEWEST, NEWEST]
    for lag in range(OPEN):
        _set_covariance(covariances, OFFSET, lag, -covariances[NEWEST, lag])


@helper
def copy(means: Array, covariances: Array, target_means: Array, target_covariances: Array) -> None:
    """Copy one account's estimate to another's."""
    for row in range(SIZE):
        target_means[row] = means[row]
        for column in range(SIZE):
            target_covariances[row, column] = covariances[row, column]


@helper
def _set_covariance(covariances: Array, one: int, other: int, covariance: float) -> None:
    covariances[one, other] = covariance
    covariances[other, one] = covariance


@helper
def _make_certain(covariances: Array, place: int) -> None:
    """Leave one quantity with no variance, and no covariance with any other."""
    for other in range(SIZE):
        covariances[place, other] = 0.0
        covariances[other, place] = 0.0
