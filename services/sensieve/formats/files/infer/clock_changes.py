"""Turns wall-clock times in a file's order into instants, through the hour that autumn repeats."""

from collections import defaultdict
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import DAY, from_local

# The direction in which a file runs through time.
FORWARDS = 1
BACKWARDS = -1
UNORDERED = 0

CLEAR_MAJORITY = 3  # a file has a direction if it takes this many steps that way for each the other way


@dataclass
class _RepeatedHour:
    """What one sensor has sent in one repeated hour."""

    seen: dict[int, None] = field(default_factory=dict)  # distinct wall-clock times, in the file's order
    has_turned: bool = False  # a time has gone against the file's direction


class Localiser:
    """Reads the wall-clock times of one file, chunk by chunk.

    A sensor is in its second pass through the repeated hour when it repeats a time, or once its times have turned back.

    >>> from sensieve.core.times import HOUR
    >>> half_past_two = np.datetime64("2026-10-25T02:30", "us").astype(int)
    >>> wall = np.array([half_past_two, half_past_two])
    >>> first, second = Localiser(FORWARDS).instants(wall, np.array([0, 0]), ZoneInfo("Europe/Paris")).tolist()
    >>> (second - first) / HOUR
    1.0
    """

    def __init__(self, direction: int) -> None:
        self._direction = direction
        self._hours: dict[tuple[int, int], _RepeatedHour] = defaultdict(_RepeatedHour)  # by sensor and day

    def instants(self, wall: Array, sensor: Array, zone: ZoneInfo) -> Array:
        """Return the instant of each reading, given its wall-clock time and its sensor's code."""
        time = from_local(wall, zone).copy()
        later = from_local(wall, zone, fold=1)
        for index in np.flatnonzero(later > time).tolist():
            is_second_pass = self._is_second_pass(int(sensor[index]), int(wall[index]))
            is_later = not is_second_pass if self._direction == BACKWARDS else is_second_pass
            if is_later:
                time[index] = later[index]
        return time

    def _is_second_pass(self, sensor: int, wall: int) -> bool:
        """Note a time within a repeated hour, and tell whether the file is passing through that hour again."""
        hour = self._hours[sensor, wall // DAY]
        if hour.seen:
            step = wall - next(reversed(hour.seen))
            if step * self._direction < 0:
                hour.has_turned = True
        is_repeat = wall in hour.seen
        hour.seen[wall] = None
        return is_repeat or hour.has_turned


def direction_of(times: Array) -> int:
    """Return FORWARDS, BACKWARDS or UNORDERED."""
    steps = np.diff(times)
    forwards = np.count_nonzero(steps > 0)
    backwards = np.count_nonzero(steps < 0)
    if forwards >= CLEAR_MAJORITY * backwards:
        return FORWARDS
    if backwards >= CLEAR_MAJORITY * forwards:
        return BACKWARDS
    return UNORDERED
