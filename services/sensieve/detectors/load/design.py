"""The terms of the Vanilla model and the DRM, which make one row of the regression's design matrix.

The Vanilla model is trend + month + weekday × hour + (T, T², T³) × (month + hour), where T is the temperature.
The DRM adds the previous load. The terms that are multiplied by the hour are that hour's *own*; the rest are *shared*.

Each kind of dummy also has a common term, and a slight ridge pulls the dummies towards it. With two years of data
that changes nothing; with less it gives a month or an hour that has not been seen a sensible forecast.
"""

import math

import numpy as np

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, HOUR
from sensieve.detectors.base import clip, hour_of_day, least_scale

YEAR = 365 * DAY
WEEKDAYS = 7
MONTHS = 12
POWERS = 3  # T, T² and T³
TERMS_PER_MONTH = 1 + POWERS  # a constant comes first

# The places of the shared terms.
CONSTANT = 0
TREND = 1
LAG = 2  # the previous load
FIRST_POWER = 3
FIRST_WEEKDAY = FIRST_POWER + POWERS
FIRST_MONTH = FIRST_WEEKDAY + WEEKDAYS

# The places of an hour's own terms.
OWN_CONSTANT = 0
OWN_FIRST_WEEKDAY = 1
OWN_FIRST_POWER = OWN_FIRST_WEEKDAY + WEEKDAYS
OWN_SLOPE = OWN_FIRST_POWER + POWERS  # the time within the hour, for sensors that are faster than hourly

# Each term's ridge, in readings' worth of evidence that its coefficient is zero.
_WEEKDAY_RIDGES = [0.1] * WEEKDAYS
_POWER_RIDGES = [0.3, 1.0, 3.0]
_MONTH_RIDGES = [0.3, *_POWER_RIDGES] * MONTHS
SHARED_RIDGE = np.array(
    [
        1e-4,  # the constant
        0.1,  # the trend
        1e-3,  # the previous load
        *_POWER_RIDGES,
        *_WEEKDAY_RIDGES,
        *_MONTH_RIDGES,
    ]
)
OWN_RIDGE = np.array(
    [
        0.03,  # the constant
        *_WEEKDAY_RIDGES,
        1.0,  # T
        3.0,  # T²
        3.0,  # T³
        0.3,  # the slope
    ]
)

# The trend is in years since the last refresh, between these bounds.
EARLIEST_TREND = -100.0
LATEST_TREND = 1.0

# A cubic must not be followed far beyond the temperatures that it has seen. 1 is the edge of their range.
FARTHEST_TEMPERATURE = 1.25

# For `month_of`. The Gregorian calendar repeats every 400 years.
DAYS_IN_400_YEARS = 146_097
DAYS_IN_100_YEARS = 36_524
COMMON_DAYS_IN_4_YEARS = 1460  # without the leap day
DAYS_FROM_MARCH_TO_JULY = 153  # five months, whose lengths August to December repeat
DAYS_BEFORE_1970 = 719_468  # since 1 March of the year 0
MARCH = 2


@helper
def load_unit(sensor: Row) -> float:
    """Return the unit in which the fit measures a load's distance from the window's centre."""
    return float(max(sensor.reach, least_scale(sensor.centre)))


@helper
def scaled_load(sensor: Row, load: float) -> float:
    """Return a load as the fit sees it: from -1 to 1 within the window's range."""
    return float((load - sensor.centre) / load_unit(sensor))


@helper
def describe(sensor: Row, local: int, temperature: float, previous_load: float, lagged: bool, terms: Row) -> None:
    """Fill in `terms`, a row of `least_squares.TERMS`, for a reading at this local time.

    The temperature may be NaN. The previous load counts only if the model is `lagged`.
    """
    own = terms.own
    shared = terms.shared
    weekday = local // DAY % WEEKDAYS
    weekday_place = FIRST_WEEKDAY + weekday
    month_place = FIRST_MONTH + TERMS_PER_MONTH * month_of(local)

    # Clear the terms of the reading that was described before.
    own[:] = 0.0
    for place in terms.used:
        shared[place] = 0.0

    terms.hour = hour_of_day(local)
    own[OWN_CONSTANT] = 1.0
    own[OWN_FIRST_WEEKDAY + weekday] = 1.0
    own[OWN_SLOPE] = local % HOUR / HOUR

    shared[CONSTANT] = 1.0
    shared[TREND] = clip((local - sensor.trend_origin) / YEAR, EARLIEST_TREND, LATEST_TREND)
    shared[LAG] = scaled_load(sensor, previous_load) if lagged else 0.0
    shared[weekday_place] = 1.0
    shared[month_place] = 1.0

    scaled_temperature = _scaled_temperature(sensor, temperature)
    power = 1.0
    for degree in range(POWERS):
        power *= scaled_temperature
        own[OWN_FIRST_POWER + degree] = power
        shared[FIRST_POWER + degree] = power
        shared[month_place + 1 + degree] = power

    # The shared terms in use are all those before the weekdays, then one weekday's, then one month's.
    for place in range(FIRST_WEEKDAY):
        terms.used[place] = place
    terms.used[FIRST_WEEKDAY] = weekday_place
    for offset in range(TERMS_PER_MONTH):
        terms.used[FIRST_WEEKDAY + 1 + offset] = month_place + offset


@helper
def _scaled_temperature(sensor: Row, temperature: float) -> float:
    """Return T, which is from -2 to 2 within the window's range. It is 0 without a temperature or a range."""
    position = (temperature - sensor.heat_centre) / sensor.heat_reach
    if sensor.heat_reach > 0 and not math.isnan(position):
        return 2 * clip(position, -FARTHEST_TEMPERATURE, FARTHEST_TEMPERATURE)
    return 0.0


@helper
def month_of(local: int) -> int:
    """Return the month of a local time, from 0 for January.

    Years are counted from 1 March here, so that a leap day comes last.

    >>> month_of(30 * DAY), month_of(31 * DAY)  # 31 January and 1 February 1970
    (0, 1)
    """
    day = (local // DAY + DAYS_BEFORE_1970) % DAYS_IN_400_YEARS
    leap_days = day // COMMON_DAYS_IN_4_YEARS - day // DAYS_IN_100_YEARS + day // (DAYS_IN_400_YEARS - 1)
    year = (day - leap_days) // 365

    first_day_of_year = 365 * year + year // 4 - year // 100
    day_of_year = day - first_day_of_year
    months_since_march = (5 * day_of_year + 2) // DAYS_FROM_MARCH_TO_JULY
    return (MARCH + months_since_march) % MONTHS
