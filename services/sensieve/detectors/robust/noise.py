"""How large the errors of the model's forecasts are, at each hour of the day, and how heavy their tails are."""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import HOUR
from sensieve.detectors.base import least_scale

# Errors are learned in two groups: that of their hour, from 0 to 23, and that of all hours.
ALL_HOURS = 24
GROUPS = 25

# The variances.
CLIP_SIGMAS = 3.5  # a larger error counts as this large
HOUR_READINGS = 30  # that an hour's variance remembers, at an hourly cadence
DAY_READINGS = 4 * HOUR_READINGS  # that the variance of all hours does
BORROWED = 4  # readings' worth of that variance in each hour's
LEAST_SCALES = 1000  # the least standard deviation, in units of `least_scale`

# Errors come in spells, as on a holiday.
UNREST_READINGS = 12
LEAST_UNREST = 0.5

# The tails, by Geary's ratio: the errors' mean size over their root mean square.
MEAN_SIZE = 0  # the places in the field `bulk`
MEAN_SQUARE = 1
TAIL_SIGMAS = 6.0  # a larger error counts as this large
TAIL_READINGS = 4000
FIRST_RATIO = 0.76  # heavy tails to begin with
FIRST_RATIO_READINGS = 100  # that this is worth

FIELDS = [
    ("variance", "f8", (GROUPS,)),
    ("errors", "f8", (GROUPS,)),  # how many each variance rests on
    ("unrest", "f8"),  # the latest errors' mean square over the variance; 1 is usual
    ("bulk", "f8", (2,)),  # the mean size and the mean square of errors, in standard deviations
]


@helper
def start(sensor: Row, first_variance: float) -> None:
    """Begin with a rough variance for all hours, which is worth one reading."""
    sensor.errors[:] = 0.0
    sensor.errors[ALL_HOURS] = 1.0
    sensor.variance[ALL_HOURS] = first_variance
    sensor.unrest = 1.0
    sensor.bulk[MEAN_SIZE] = FIRST_RATIO
    sensor.bulk[MEAN_SQUARE] = 1.0


@helper
def floored(sensor: Row, learned_variance: float) -> float:
    """Return a variance, raised if need be to well above rounding error."""
    return float(max(learned_variance, (LEAST_SCALES * least_scale(sensor.level)) ** 2))


@helper
def calm_variance(sensor: Row, hour: int) -> float:
    """Return an hour's variance in ordinary times. An hour with few readings relies on that of all hours."""
    own_share = sensor.errors[hour] / (sensor.errors[hour] + BORROWED)
    return floored(sensor, own_share * sensor.variance[hour] + (1 - own_share) * sensor.variance[ALL_HOURS])


@helper
def variance(sensor: Row, hour: int) -> float:
    """Return the variance of a forecast from known loads: halfway from the calm one to that of the latest errors."""
    return float(calm_variance(sensor, hour) * (1 + max(sensor.unrest, LEAST_UNREST)) / 2)


@helper
def geary_ratio(sensor: Row) -> float:
    """Return Geary's ratio of the sensor's errors. It is 0.798 for Gaussian ones, and lower for heavier tails."""
    return float(sensor.bulk[MEAN_SIZE] / math.sqrt(sensor.bulk[MEAN_SQUARE]))


@helper
def learn_tails(sensor: Row, hour: int, error: float) -> None:
    """Add an error to Geary's ratio. Call it before `learn_variance`, which changes what it is measured against."""
    sigmas = min(abs(error) / math.sqrt(variance(sensor, hour)), TAIL_SIGMAS)
    share = 1 / min(sensor.count + FIRST_RATIO_READINGS, TAIL_READINGS)
    sensor.bulk[MEAN_SIZE] += share * (sigmas - sensor.bulk[MEAN_SIZE])
    sensor.bulk[MEAN_SQUARE] += share * (sigmas * sigmas - sensor.bulk[MEAN_SQUARE])


@helper
def learn_variance(sensor: Row, hour: int, error: float, cadence: float) -> None:
    """Add an error to the unrest, and to the variances of its hour and of all hours."""
    largest_square = CLIP_SIGMAS**2 * max(variance(sensor, hour), sensor.variance[ALL_HOURS])
    square = min(error * error, largest_square)

    unrest = min(square / calm_variance(sensor, hour), CLIP_SIGMAS**2)
    sensor.unrest += (unrest - sensor.unrest) / UNREST_READINGS

    readings_per_hour = max(HOUR / cadence, 1.0)
    for group in (hour, ALL_HOURS):
        if_hourly = DAY_READINGS if group == ALL_HOURS else HOUR_READINGS
        remembered = if_hourly * math.sqrt(readings_per_hour)
        sensor.errors[group] = min(sensor.errors[group] + 1, remembered)
        sensor.variance[group] += (square - sensor.variance[group]) / sensor.errors[group]


@helper
def rescale(sensor: Row, factor: float, roughness: float) -> None:
    """Follow loads that are multiplied by `factor`. No standard deviation is left below `roughness`."""
    for group in range(GROUPS):
        sensor.variance[group] = max(factor * factor * sensor.variance[group], roughness * roughness)
