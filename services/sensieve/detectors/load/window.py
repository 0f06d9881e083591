"""The rolling window: a ring of a sensor's past readings, and the range of their loads.

A model keeps sums over the window, which readings enter and leave. That lets rounding errors pile up, and a wild first
value would stay in the sums. A *refresh* cures both: from time to time the range is found and the sums are made anew.

A reading's *index* counts from the oldest in the window. Its *place* is where it is in the ring's arrays.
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
SPAN_PER_AGE = 8  # a new sensor enters more: as many as would fill the ring in so many times its age

REFRESH_READINGS = 168  # the most from one refresh to the next: a week of hourly ones
REFRESHES_PER_WINDOW = 4  # a small window is refreshed sooner, after a quarter of its size

# So many loads on each side may be wild without widening the range, but no more than about one in 32.
EXTREMES = 128
READINGS_PER_EXTREME = 32

WILD_RANGES = 10.0  # a load is wild if it is outside the range by more than so many times the range's width
WILD_RUN = 8  # after so many wild loads in a row, the range is looked at again


def fields(capacity: int) -> list[tuple[Any, ...]]:
    """Return the state's fields for a window of at most so many readings."""
    return [
        ("local", "i8", (capacity,)),  # by place: the reading's local time
        ("load", "f8", (capacity,)),
        ("first", "i8"),  # the place of the oldest reading
        ("size", "i8"),  # how many readings there are
        ("began", "i8"),  # the time of the sensor's first reading
        ("entered", "i8"),  # the time of the newest
        ("until_refresh", "i8"),  # readings
        ("wild_run", "i8"),  # how many loads in a row were wild
        ("run", "i8"),  # how many in a row were flagged; see thresholds.py
        ("centre", "f8"),  # of the range of loads
        ("reach", "f8"),  # half the width of that range
    ]


@helper
def place_of(sensor: Row, index: int) -> int:
    """Return the place of the reading that is `index` after the oldest."""
    return int((sensor.first + index) % len(sensor.load))


@helper
def admit(sensor: Row, reading: Row) -> bool:
    """Return whether a reading comes long enough after the newest to enter. The first one also starts the window."""
    if sensor.size == 0:
        sensor.began = reading.time
        sensor.centre = reading.value
        return True
    age = reading.time - sensor.began
    span = min(LEAST_SPAN, SPAN_PER_AGE * age)
    least_spacing = span // len(sensor.load)
    return bool(reading.time - sensor.entered >= least_spacing)


@helper
def oldest_is_due(sensor: Row, reading: Row, memory: float) -> bool:
    """Return whether the oldest reading must leave before this one enters: it is too old, or the ring is full."""
    age = reading.local - sensor.local[sensor.first]
    is_too_old = sensor.size > FEWEST_KEPT and age >= memory
    return bool(is_too_old or sensor.size == len(sensor.load))


@helper
def drop_oldest(sensor: Row) -> None:
    """Remove the oldest reading. The caller first takes it out of its sums."""
    sensor.first = place_of(sensor, 1)
    sensor.size -= 1


@helper
def append(sensor: Row, reading: Row, load: float) -> int:
    """Enter a reading with this load, which may be a replacement. Return its place. The ring must have room."""
    place = place_of(sensor, sensor.size)
    sensor.local[place] = reading.local
    sensor.load[place] = load
    sensor.entered = reading.time
    sensor.size += 1

    if is_wild(sensor, load):
        sensor.wild_run += 1
    else:
        sensor.wild_run = 0

    if sensor.wild_run == WILD_RUN:
        sensor.until_refresh = 0
    else:
        sensor.until_refresh -= 1
    return place


@helper
def refresh_is_due(sensor: Row) -> bool:
    return bool(sensor.until_refresh <= 0)


@helper
def refresh_range(sensor: Row) -> None:
    """Find the range of the loads again. The sums are relative to it, so the caller must then make them anew."""
    low, high = trimmed_range(sensor, sensor.load, EXTREMES)
    sensor.centre = (low + high) / 2
    sensor.reach = (high - low) / 2
    sensor.until_refresh = min(sensor.size // REFRESHES_PER_WINDOW, REFRESH_READINGS)


@helper
def trimmed_range(sensor: Row, column: Array, extremes: int) -> tuple[float, float]:
    """Return the lowest and the highest value in a column of the ring, or NaNs if it has no numbers.

    The outermost values on each side are left out, but always fewer than `extremes`.

    >>> from types import SimpleNamespace
    >>> sensor = SimpleNamespace(first=0, size=5, load=[10.0, 9999.0, 12.0, 0.0, 11.0])
    >>> low, high = trimmed_range(sensor, sensor.load, EXTREMES)
    >>> print(low, high)
    10.0 12.0
    """
    highest = np.full(extremes, -math.inf)
    negated_lowest = np.full(extremes, -math.inf)  # negated, because `rank_in` keeps the highest
    count = 0
    for index in range(sensor.size):
        value = column[place_of(sensor, index)]
        if math.isnan(value):
            continue
        count += 1
        if value > highest[-1]:
            rank_in(highest, value)
        if -value > negated_lowest[-1]:
            rank_in(negated_lowest, -value)
    if count == 0:
        return math.nan, math.nan

    left_out = count // READINGS_PER_EXTREME
    if count > 2:  # there is one to spare on each side
        left_out += 1
    left_out = min(left_out, extremes - 1)
    return -negated_lowest[left_out], highest[left_out]


@helper
def is_wild(sensor: Row, load: float) -> bool:
    """Return whether a load is so far outside the window's range that no model should learn it."""
    farthest = (1 + 2 * WILD_RANGES) * sensor.reach + least_scale(sensor.centre)
    return bool(abs(load - sensor.centre) > farthest)


@helper
def floor(sensor: Row) -> float:
    """Return the least load to take a percentage of. Percentages of a load nearer zero mean nothing.

    It is a quarter of the loads' usual size, or all of it if they reach zero:

    >>> from types import SimpleNamespace
    >>> floor(SimpleNamespace(centre=100.0, reach=20.0))
    25.0
    >>> floor(SimpleNamespace(centre=100.0, reach=100.0))
    100.0
    """
    size = max(abs(sensor.centre), sensor.reach, least_scale(0.0))
    reaches_zero = sensor.reach >= abs(sensor.centre)
    return float(size if reaches_zero else size / 4)
