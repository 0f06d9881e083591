"""A sensor's temperature, with its gaps filled: the usual one for the hour, plus the last departure from that."""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, HOUR

USUAL_DAYS = 5
FADING = DAY  # of the last departure
SPREAD_READINGS = 2000
WILD_SIGMAS = 8.0  # a broken thermometer's values are clipped to this

FIELDS = [
    ("usual_heat", "f8", (24,)),
    ("heat_seen", "u1", (24,)),
    ("heat_time", "i8"),
    ("heat_last", "f8"),
    ("heat_departure", "f8"),
    ("heat_count", "i8"),
    ("heat_mean", "f8"),
    ("heat_variance", "f8"),
]


@helper
def estimate(sensor: Row, time: int, local: int, given: float) -> float:
    """NaN if there has never been one."""
    if not math.isnan(given):
        reach = WILD_SIGMAS * math.sqrt(sensor.heat_variance) if sensor.heat_count >= 48 else 0.0
        return float(min(max(given, sensor.heat_mean - reach), sensor.heat_mean + reach)) if reach else given
    hour = local // HOUR % 24
    if not sensor.heat_seen[hour]:
        return float(sensor.heat_last) if sensor.heat_count else math.nan
    return float(sensor.usual_heat[hour] + sensor.heat_departure * math.exp(-abs(time - sensor.heat_time) / FADING))


@helper
def note(sensor: Row, reading: Row) -> None:
    if math.isnan(reading.covariate):
        return
    heat = estimate(sensor, reading.time, reading.local, reading.covariate)
    hour = reading.local // HOUR % 24
    rate = min(reading.gap / HOUR, 1.0) / USUAL_DAYS if sensor.heat_seen[hour] else 1.0
    sensor.usual_heat[hour] += rate * (heat - sensor.usual_heat[hour])
    sensor.heat_seen[hour] = 1
    sensor.heat_time = reading.time
    sensor.heat_last = heat
    sensor.heat_departure = heat - sensor.usual_heat[hour]
    sensor.heat_count += 1
    share = max(1 / sensor.heat_count, min(reading.gap / HOUR, 1.0) / SPREAD_READINGS)
    error = heat - sensor.heat_mean
    sensor.heat_mean += share * error
    sensor.heat_variance = (1 - share) * (sensor.heat_variance + share * error * error)
