"""How well each account and each way would explain a load, and so where a load becomes likelier wrong than right.

All of it applies after `accounts.predict`, when each account's newest load is its forecast.
"""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.robust import corruption, kalman
from sensieve.detectors.robust.ways import ANY_AMOUNT, LOST_LEVEL, NEWEST, RIGHT, WAYS, is_wrong

LIKELIEST = 0  # the accounts are kept in order

T_PEAK = 0.385  # of the density of Student's t; near enough for all the degrees of freedom in use
ANY_SIGMAS = 15.0  # the scale of Cauchy's distribution, for a load that may be anywhere
LEAST_VARIANCE = 1e-6  # of an error, as a share of the forecast's

# The edge of the band is sought in steps that grow by this factor, up to so many standard deviations.
SEARCH_GROWTH = 1.4
FARTHEST_SIGMAS = 40


@helper
def weigh(sensor: Row, value: float, table: Array) -> None:
    """Fill in `table[account, way]`: the log likelihood that the account is true, and `value` came in that way."""
    cauchy_scale = ANY_SIGMAS * math.sqrt(sensor.covariances[LIKELIEST, NEWEST, NEWEST])
    freedom = kalman.degrees_of_freedom(sensor)
    for account in range(sensor.accounts):
        error = value - sensor.means[account, NEWEST]
        forecast_variance = sensor.covariances[account, NEWEST, NEWEST]
        for way in range(WAYS):
            chance = corruption.chance(sensor, way, sensor.ways[account])
            if chance <= 0:
                likelihood = -math.inf
            elif way in (ANY_AMOUNT, LOST_LEVEL):
                likelihood = _log_cauchy(chance, error, cauchy_scale)
            else:
                offset = kalman.expected_offset(sensor, account, way)
                variance = forecast_variance + offset.variance + 2 * offset.covariance
                variance = max(variance, LEAST_VARIANCE * forecast_variance)
                likelihood = _log_student(chance, error - offset.mean, variance, freedom)
            table[account, way] = likelihood + sensor.likelihoods[account]


@helper
def _log_cauchy(chance: float, error: float, scale: float) -> float:
    """Return the logarithm of `chance` times the density of Cauchy's distribution at `error`."""
    return math.log(chance / (math.pi * scale)) - math.log1p((error / scale) ** 2)


@helper
def _log_student(chance: float, error: float, variance: float, freedom: float) -> float:
    """Return the logarithm of `chance` times the density of Student's t at `error`.

    A load that is 4 deviations off is likelier right, if 1 load in 500 is wrong. At 10 it is likelier wrong:

    >>> for error in 4.0, 10.0:
    ...     right = _log_student(0.998, error, variance=1.0, freedom=6.0)
    ...     wrong = _log_cauchy(0.002, error, scale=ANY_SIGMAS)
    ...     print(f"{right:.1f} against {wrong:.1f}")
    -5.5 against -10.1
    -11.0 against -10.4
    """
    tail = math.log1p(error**2 / (variance * freedom))
    return math.log(T_PEAK * chance / math.sqrt(variance)) - (freedom + 1) / 2 * tail


@helper
def odds_of_wrong(sensor: Row, value: float, table: Array) -> float:
    """Return the log odds that `value` is wrong, by the likeliest account for that and the likeliest against.

    `table` is room for `weigh`.
    """
    weigh(sensor, value, table)
    right = -math.inf
    wrong = -math.inf
    for account in range(sensor.accounts):
        right = max(right, table[account, RIGHT])
        for way in range(WAYS):
            if is_wrong(way):
                wrong = max(wrong, table[account, way])
    return wrong - right


@helper
def reach(sensor: Row, sigma: float, table: Array) -> float:
    """Return how far from the forecast a load begins to be likelier wrong than right. It is one `sigma` at least.

    `sigma` is the forecast's standard deviation, with the sign of the side that is asked about.
    """
    forecast = sensor.means[LIKELIEST, NEWEST]
    near = 1.0
    near_odds = odds_of_wrong(sensor, forecast + sigma, table)
    while near_odds < 0 and near < FARTHEST_SIGMAS:
        far = near * SEARCH_GROWTH
        far_odds = odds_of_wrong(sensor, forecast + far * sigma, table)
        if far_odds >= 0:
            even = near + (far - near) * near_odds / (near_odds - far_odds)  # where a line between them crosses zero
            return abs(sigma) * even
        near = far
        near_odds = far_odds
    return abs(sigma) * near
