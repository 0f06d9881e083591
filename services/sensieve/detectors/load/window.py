"""The rolling window: a ring of past readings, and when the sums over it are made anew.

Adding and removing readings lets rounding errors pile up, and a wild first value would stay in the sums. Summing
the ring again from time to time cures both.
"""

import math
from typing import Any

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, rank_in
from sensieve.core.times import DAY
from sensieve.detectors.base import least_scale

FEWEST_KEPT = 200  # readings, however old; a slow sensor needs them
LEAST_SPAN = 56 * DAY  # a sensor that would fill the ring sooner enters only some of its readings
REFRESH_READINGS = 168
EXTREMES = 128  # so many readings on each side, and one in 32 at most, may be wild without widening the range
WILD_RUN = 8  # after which the range is looked at again
WILD_RANGES = 10.0


def fields(capacity: int) -> list[tuple[Any, ...]]:
    return [
        ("local", "i8", (capacity,)),
        ("load", "f8", (capacity,)),
        ("first", "i8"),  # the place of the oldest
        ("size", "i8"),
        ("began", "i8"),
        ("entered", "i8"),  # the time of the newest
        ("until_refresh", "i8"),
        ("wild_run", "i8"),
        ("run", "i8"),  # of flags
        ("centre", "f8"),  # of the range of loads, and half its width
        ("reach", "f8"),
    ]


@helper
def place(sensor: Row, index: int) -> int:
    return int((sensor.first + index) % len(sensor.load))


@helper
def takes(sensor: Row, reading: Row) -> bool:
    if sensor.size == 0:
        sensor.began = reading.time
        sensor.centre = reading.value
        return True
    spacing = min(LEAST_SPAN, 8 * (reading.time - sensor.began)) // len(sensor.load)
    return bool(reading.time - sensor.entered >= spacing)


@helper
def oldest_is_due(sensor: Row, reading: Row, memory: float) -> bool:
    aged = sensor.size > FEWEST_KEPT and reading.local - sensor.local[sensor.first] >= memory
    return bool(aged or sensor.size == len(sensor.load))


@helper
def drop_oldest(sensor: Row) -> None:
    sensor.first = place(sensor, 1)
    sensor.size = sensor.size - 1


@helper
def append(sensor: Row, reading: Row, load: float) -> int:
    row = place(sensor, sensor.size)
    sensor.local[row] = reading.local
    sensor.load[row] = load
    sensor.entered = reading.time
    sensor.size += 1
    sensor.wild_run = sensor.wild_run + 1 if is_wild(sensor, load) else 0
    sensor.until_refresh = 0 if sensor.wild_run == WILD_RUN else sensor.until_refresh - 1
    return row


@helper
def refresh_range(sensor: Row) -> None:
    low, high = tame_range(sensor, sensor.load, EXTREMES)
    sensor.centre = (low + high) / 2
    sensor.reach = (high - low) / 2
    sensor.until_refresh = min(sensor.size // 4, REFRESH_READINGS)


@helper
def tame_range(sensor: Row, column: Array, extremes: int) -> tuple[float, float]:
    """Of a column of the ring, without its extremes. NaN if it has no numbers."""
    highest = np.full(extremes, -math.inf)
    lowest = np.full(extremes, -math.inf)
    count = 0
    for index in range(sensor.size):
        value = column[place(sensor, index)]
        if value > highest[-1]:
            rank_in(highest, value)
        if -value > lowest[-1]:
            rank_in(lowest, -value)
        count += not math.isnan(value)
    rank = min((count > 2) + count // 32, extremes - 1)
    return (-lowest[rank], highest[rank]) if count else (math.nan, math.nan)


@helper
def is_wild(sensor: Row, load: float) -> bool:
    return bool(abs(load - sensor.centre) > (1 + 2 * WILD_RANGES) * sensor.reach + least_scale(sensor.centre))


@helper
def floor(sensor: Row) -> float:
    """Percentages of a load nearer zero than this mean nothing. A load that reaches zero is judged by its size."""
    size = max(abs(sensor.centre), sensor.reach, least_scale(0.0))
    return float(size if sensor.reach >= abs(sensor.centre) else size / 4)
