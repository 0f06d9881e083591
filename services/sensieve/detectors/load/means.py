"""The naive and the seasonal naive model: the window's mean load, overall or by hour of the day."""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import HOUR
from sensieve.detectors.load import thresholds, window
from sensieve.detectors.load.thresholds import Threshold

ALL = 24  # beside the hours
FEWEST_IN_HOUR = 5  # with fewer, the whole day stands in

STATE = np.dtype([*window.fields(366 * 24), ("moments", "f8", (ALL + 1, 3))])  # count, sum and squares, about `centre`


@kernel
def score(
    states: Array, slots: Array, readings: Array, chosen: Array, threshold: Threshold, memory: float, hourly: bool
) -> None:
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        if reading.warm:
            hour = reading.local // HOUR % 24
            moments = sensor.moments[hour if hourly and sensor.moments[hour, 0] >= FEWEST_IN_HOUR else ALL]
            mean = moments[1] / max(moments[0], 1.0)
            reading.expected = sensor.centre + mean
            variance = max(moments[2] - moments[1] * mean, 0.0) / max(moments[0] - 1, 1.0)
            thresholds.judge_load(reading, threshold, window.floor(sensor), math.sqrt(variance))
        if reading.probe or thresholds.is_replaced(sensor, reading, threshold) or not window.takes(sensor, reading):
            continue
        while window.oldest_is_due(sensor, reading, memory):
            _count(sensor, sensor.first, -1.0)
            window.drop_oldest(sensor)
        _count(sensor, window.append(sensor, reading, reading.value), 1.0)
        if sensor.until_refresh <= 0:
            window.refresh_range(sensor)
            sensor.moments[:] = 0.0
            for index in range(sensor.size):
                _count(sensor, window.place(sensor, index), 1.0)


@helper
def _count(sensor: Row, row: int, weight: float) -> None:
    if not window.is_wild(sensor, sensor.load[row]):
        load = sensor.load[row] - sensor.centre
        for group in (sensor.local[row] // HOUR % 24, ALL):
            sensor.moments[group, 0] += weight
            sensor.moments[group, 1] += weight * load
            sensor.moments[group, 2] += weight * load * load
