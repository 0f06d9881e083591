"""The temperature at a load's sensor, with its gaps filled and its wild values clipped.

If a reading has no temperature, it gets the usual one for its hour, plus what is left of the last departure from that.
The load detectors put FIELDS in their state. In the names of stored fields, "heat" is the temperature.
"""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, HOUR
from sensieve.detectors.base import clip, hour_of_day

USUAL_DAYS = 5  # that an hour's usual temperature remembers
FADING_TIME = DAY  # in which the last departure fades to 1/e
SPREAD_HOURS = 2000  # that the mean and the variance remember; a slower sensor's remember so many readings
WILD_SIGMAS = 8.0  # a broken thermometer's values are clipped to this far from the mean
FEWEST_TO_CLIP = 48  # temperatures that must have been seen before any is clipped

FIELDS = [
    ("usual_heat", "f8", (24,)),  # by hour of the day
    ("heat_seen", "u1", (24,)),  # 1 if that hour has had a temperature
    ("heat_time", "i8"),  # when the last temperature came
    ("heat_last", "f8"),
    ("heat_departure", "f8"),  # of that one from the usual
    ("heat_count", "i8"),
    ("heat_mean", "f8"),
    ("heat_variance", "f8"),
]


@helper
def estimate(sensor: Row, time: int, local: int, given: float) -> float:
    """Return the temperature to use at a time: `given`, or a guess if that is NaN. NaN if there has never been one.

    Here it is usually 10 degrees. A day ago it was 4 more, and 1/e of that is left:

    >>> from types import SimpleNamespace
    >>> sensor = SimpleNamespace(usual_heat=[10.0] * 24, heat_seen=[1] * 24, heat_departure=4.0, heat_time=0)
    >>> round(estimate(sensor, time=DAY, local=DAY, given=math.nan), 2)
    11.47
    """
    if not math.isnan(given):
        return _clipped(sensor, given)

    hour = hour_of_day(local)
    if not sensor.heat_seen[hour]:
        return float(sensor.heat_last) if sensor.heat_count else math.nan
    share_left = math.exp(-abs(time - sensor.heat_time) / FADING_TIME)
    return float(sensor.usual_heat[hour] + sensor.heat_departure * share_left)


@helper
def _clipped(sensor: Row, temperature: float) -> float:
    """Return a measured temperature, kept within WILD_SIGMAS of the mean once there is a spread to go by."""
    if sensor.heat_count < FEWEST_TO_CLIP or sensor.heat_variance == 0:
        return temperature
    reach = WILD_SIGMAS * math.sqrt(sensor.heat_variance)
    return clip(temperature, sensor.heat_mean - reach, sensor.heat_mean + reach)


@helper
def learn(sensor: Row, reading: Row) -> None:
    """Learn a reading's temperature, if it has one."""
    if math.isnan(reading.covariate):
        return
    temperature = _clipped(sensor, reading.covariate)
    share_of_hour = min(reading.gap / HOUR, 1.0)  # so that a fast sensor forgets no sooner than an hourly one

    hour = hour_of_day(reading.local)
    rate = share_of_hour / USUAL_DAYS if sensor.heat_seen[hour] else 1.0
    sensor.usual_heat[hour] += rate * (temperature - sensor.usual_heat[hour])
    sensor.heat_seen[hour] = 1

    sensor.heat_time = reading.time
    sensor.heat_last = temperature
    sensor.heat_departure = temperature - sensor.usual_heat[hour]

    sensor.heat_count += 1
    share = max(1 / sensor.heat_count, share_of_hour / SPREAD_HOURS)
    error = temperature - sensor.heat_mean
    sensor.heat_mean += share * error
    sensor.heat_variance = (1 - share) * (sensor.heat_variance + share * error * error)
