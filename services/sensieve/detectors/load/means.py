"""The naive and the seasonal naive model: the window's mean load, overall or by hour of the day."""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.base import hour_of_day
from sensieve.detectors.load import moments, thresholds, window
from sensieve.detectors.load.thresholds import Threshold

CAPACITY = 366 * 24  # a year of hourly readings
ALL_HOURS = 24  # the group of all loads, which follows the groups of the hours 0 to 23
FEWEST_IN_HOUR = 5  # loads; with fewer, the whole day stands in for the hour

STATE = np.dtype(
    [
        *window.fields(CAPACITY),
        ("moments", "f8", (ALL_HOURS + 1, moments.SIZE)),  # by group, of the loads' distances from `centre`
    ]
)


@kernel
def score(
    states: Array, slots: Array, readings: Array, chosen: Array, threshold: Threshold, memory: float, hourly: bool
) -> None:
    """See `BatchDetector.score`. If `hourly`, the model is the seasonal one."""
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        if reading.warm:
            _judge(sensor, reading, threshold, hourly)
        if reading.probe:
            continue

        thresholds.count_flags(sensor, reading)
        if not thresholds.is_replaced(sensor, reading, threshold) and window.admit(sensor, reading):
            _learn(sensor, reading, memory)


@helper
def _judge(sensor: Row, reading: Row, threshold: Threshold, hourly: bool) -> None:
    """Score a reading by the mean and the deviation of its hour's loads, or of all."""
    hour = hour_of_day(reading.local)
    uses_hour = hourly and sensor.moments[hour, moments.COUNT] >= FEWEST_IN_HOUR
    group = hour if uses_hour else ALL_HOURS
    sums = sensor.moments[group]
    reading.expected = sensor.centre + moments.mean(sums)
    thresholds.judge_by_load(reading, threshold, window.floor(sensor), moments.deviation(sums))


@helper
def _learn(sensor: Row, reading: Row, memory: float) -> None:
    """Move the window on to this reading, and keep the sums true to it."""
    while window.oldest_is_due(sensor, reading, memory):
        _add_to_sums(sensor, sensor.first, moments.LEAVE)
        window.drop_oldest(sensor)
    place = window.append(sensor, reading, reading.value)
    _add_to_sums(sensor, place, moments.ENTER)

    if window.refresh_is_due(sensor):
        window.refresh_range(sensor)
        sensor.moments[:] = 0.0
        for index in range(sensor.size):
            _add_to_sums(sensor, window.place_of(sensor, index), moments.ENTER)


@helper
def _add_to_sums(sensor: Row, place: int, sign: float) -> None:
    """Let the load at this place in the window enter its groups' sums, or leave them. A wild one is in none."""
    load = sensor.load[place]
    if window.is_wild(sensor, load):
        return
    hour = hour_of_day(sensor.local[place])
    for group in (hour, ALL_HOURS):
        moments.add(sensor.moments[group], load - sensor.centre, sign)
