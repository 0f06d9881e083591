"""Maintenance windows as rows that kernels read. Each sensor has the run of rows that concern it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import translate

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import NEVER
from sensieve.protocol.records import MaintenanceWindow

# What the windows do to a reading. Where they overlap, the highest of these holds.
NO_WINDOW = 0
MUTED = 1  # it raises no alert
NOT_LEARNED = 2  # it raises no alert, and is not learned

WINDOW = np.dtype(
    [
        ("start", "i8"),
        ("end", "i8"),
        ("mode", "u1"),  # MUTED or NOT_LEARNED
        ("relearns", "?"),  # its sensors start afresh when it ends
        ("at_once", "?"),  # it has no length, and they start afresh at their next reading
    ]
)

FIELDS = [
    ("windows", "i4", (2,)),  # its run of WINDOW rows
    ("muted_until", "i8"),  # the end of the latest window that the context stage has been told of, or 0
    ("muted_at", "i8"),  # when it entered that one, or 0
    ("relearned", "i8"),  # the end of the latest window after which it started afresh
]

# The columns of `windows`.
FIRST = 0
AFTER_LAST = 1


class MaintenanceSchedule:
    """Sensors that are in the same windows share one run of `rows`, which is in order of their starts."""

    def __init__(self, windows: Sequence[MaintenanceWindow] = ()) -> None:
        self.windows = list(windows)
        self.rows = np.zeros(0, WINDOW)
        self._runs: dict[tuple[int, ...], tuple[int, int]] = {(): (0, 0)}  # by the numbers of the windows
        # A name such as "Power [kW]" looks like a glob, so every `match` is tried as a name too.
        self._by_name: dict[str, list[int]] = defaultdict(list)
        self._globs: dict[int, re.Pattern[str]] = {}
        for number, window in enumerate(windows):
            self._by_name[window.match].append(number)
            if any(mark in window.match for mark in "*?["):
                self._globs[number] = re.compile(translate(window.match))

    def run_of(self, sensor_id: str) -> tuple[int, int]:
        """Return a sensor's first row, and the one after its last. This may replace `rows` with a longer array."""
        if not self.windows:
            return 0, 0
        matching = {number for number, glob in self._globs.items() if glob.match(sensor_id)}
        matching.update(self._by_name.get(sensor_id, ()))
        numbers = tuple(sorted(matching))
        if numbers not in self._runs:
            windows = sorted((self.windows[number] for number in numbers), key=lambda window: window.start)
            self._runs[numbers] = len(self.rows), len(self.rows) + len(windows)
            self.rows = np.concatenate([self.rows, np.array([_as_row(window) for window in windows], WINDOW)])
        return self._runs[numbers]

    def of(self, sensor_id: str) -> Array:
        """Return the rows of a sensor's windows."""
        first, after_last = self.run_of(sensor_id)
        return self.rows[first:after_last]


def _as_row(window: MaintenanceWindow) -> tuple[int, int, int, bool, bool]:
    mode = MUTED if window.learns else NOT_LEARNED
    return window.start, window.end, mode, window.relearns, window.start == window.end


@helper
def mode_at(windows: Array, first: int, after_last: int, time: int) -> int:
    """Return what this run of windows does to a reading at this time."""
    mode = NO_WINDOW
    for index in range(first, after_last):
        window = windows[index]
        if window.start <= time < window.end:
            mode = max(mode, window.mode)
    return mode


@helper
def relearning(windows: Array, first: int, after_last: int, after: int, time: int) -> int:
    """Return the end of the latest window that makes a sensor start afresh before a reading at this time, or 0.

    Only windows that end later than `after` count.
    """
    end = 0
    for index in range(first, after_last):
        window = windows[index]
        if window.relearns and window.end > after and (window.at_once or time >= window.end):
            end = max(end, window.end)
    return end


@helper
def next_window(sensor: Row, windows: Array) -> tuple[int, int]:
    """Return when the sensor enters its first window that the context stage has not been told of, and when it ends."""
    for index in range(sensor.windows[FIRST], sensor.windows[AFTER_LAST]):
        window = windows[index]
        if not window.at_once and window.end > max(sensor.time + 1, sensor.muted_until):
            return max(window.start, sensor.time + 1), window.end
    return NEVER, NEVER


@helper
def end_of_windows(sensor: Row, windows: Array, time: int) -> int:
    """Return when the last of the sensor's windows that have begun by this time ends."""
    end = time
    for index in range(sensor.windows[FIRST], sensor.windows[AFTER_LAST]):
        if windows[index].start <= time:
            end = max(end, windows[index].end)
    return end


@helper
def end_of_allowed_gap(sensor: Row, windows: Array, allowed: int) -> int:
    """Return when a gap of this length ends. If it runs into a window, it starts anew at that window's end."""
    since = max(sensor.time, sensor.muted_at or sensor.time)  # even if that window has been removed
    for index in range(sensor.windows[FIRST], sensor.windows[AFTER_LAST]):
        window = windows[index]
        is_reached = window.start <= since + allowed or window.end <= sensor.muted_until
        if is_reached and not window.at_once:
            since = max(since, window.end)
    return int(since + allowed)
