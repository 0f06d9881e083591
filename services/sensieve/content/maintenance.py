"""Maintenance windows, as rows that kernels read. Each sensor knows the run of rows that concern it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import translate

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import NEVER
from sensieve.protocol.records import MaintenanceWindow

NO_WINDOW, MUTED, NOT_LEARNED = range(
    3
)  # a reading in no window; one that raises nothing; one that is not learned either

WINDOW = np.dtype([("start", "i8"), ("end", "i8"), ("mode", "u1"), ("relearns", "?"), ("at_once", "?")])
FIELDS = [
    ("windows", "i4", (2,)),  # the first, and the one after the last
    ("muted_until", "i8"),  # the end of the latest that the context stage has been told of, or 0
    ("muted_at", "i8"),  # when it entered that one, or 0
    ("relearned", "i8"),  # the end of the latest window after which it has
]


class MaintenanceSchedule:
    def __init__(self, silences: Sequence[MaintenanceWindow] = ()) -> None:
        self.silences = list(silences)
        self.rows = np.zeros(0, WINDOW)
        self._runs: dict[tuple[int, ...], tuple[int, int]] = {(): (0, 0)}
        self._named: dict[str, list[int]] = defaultdict(list)
        self._patterns = []
        for number, silence in enumerate(silences):
            self._named[silence.match].append(
                number
            )  # a name such as "Power [kW]" is no glob, though it looks like one
            if any(mark in silence.match for mark in "*?["):
                self._patterns.append((number, re.compile(translate(silence.match)).match))

    def run_of(self, sensor_id: str) -> tuple[int, int]:
        """This may replace `rows` with a longer array."""
        if not self.silences:
            return 0, 0
        found = {*self._named.get(sensor_id, ()), *(number for number, fits in self._patterns if fits(sensor_id))}
        if (key := tuple(sorted(found))) not in self._runs:
            chosen = sorted((self.silences[number] for number in key), key=lambda each: each.start)
            rows = [(s.start, s.end, MUTED if s.learns else NOT_LEARNED, s.relearns, s.start == s.end) for s in chosen]
            self._runs[key] = len(self.rows), len(self.rows) + len(rows)
            self.rows = np.concatenate([self.rows, np.array(rows, WINDOW)])
        return self._runs[key]

    def of(self, sensor_id: str) -> Array:
        first, last = self.run_of(sensor_id)
        return self.rows[first:last]


@helper
def mode_at(windows: Array, first: int, last: int, time: int) -> int:
    mode = NO_WINDOW
    for index in range(first, last):
        if windows[index].start <= time < windows[index].end:
            mode = max(mode, windows[index].mode)
    return mode


@helper
def relearning(windows: Array, first: int, last: int, after: int, time: int) -> int:
    """The latest end, later than `after`, of a window that asks for it before a reading at this time; or 0."""
    end = 0
    for index in range(first, last):
        window = windows[index]
        if window.relearns and window.end > after and (window.at_once or time >= window.end):
            end = max(end, window.end)
    return end


@helper
def next_window(sensor: Row, windows: Array) -> tuple[int, int]:
    """When it enters the first that the context stage has not been told of, and when that ends."""
    for index in range(sensor.windows[0], sensor.windows[1]):
        window = windows[index]
        if not window.at_once and window.end > max(sensor.time + 1, sensor.muted_until):
            return max(window.start, sensor.time + 1), window.end
    return NEVER, NEVER


@helper
def end_around(sensor: Row, windows: Array, time: int) -> int:
    end = time
    for index in range(sensor.windows[0], sensor.windows[1]):
        if windows[index].start <= time:
            end = max(end, windows[index].end)
    return end


@helper
def deferred(sensor: Row, windows: Array, allowed: int) -> int:
    """When it counts as silent, if a gap may be so long: a window that the gap reaches starts it anew."""
    since = max(sensor.time, sensor.muted_at or sensor.time)  # even if that window has been removed
    for index in range(sensor.windows[0], sensor.windows[1]):
        window = windows[index]
        if (window.start <= since + allowed or window.end <= sensor.muted_until) and not window.at_once:
            since = max(since, window.end)
    return int(since + allowed)
