"""When a sensor counts as silent, and when it has been gone for so long that it is forgotten.

A sensor that reports every minute is silent after five. If it has often paused for an hour, that takes two hours.
The limit follows its third longest gap, so that a fault is found again and only a habit is learned.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.content import maintenance
from sensieve.content.rules import LEARNED
from sensieve.content.tables import Tables
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, rank_in
from sensieve.core.times import DAY, NEVER, SECOND
from sensieve.protocol.news import EXPIRED, MAINTAINED, SILENT

# A sensor keeps its three longest gaps, and likewise its longest runs of one value.
LONGEST = 0
THIRD_LONGEST = 2
RANKS = 3

# They fade, with a half-life of whichever of these is longer.
HALF_LIFE = 14 * DAY
HALF_LIFE_READINGS = 4000

CADENCE_STEP = 1 / 32  # the share by which one gap moves the cadence, which makes that a running median
EARLY_STEP = 64  # divided by the square of the count, it is the larger step of a sensor's first readings

KNOWN_RHYTHM = 10  # readings before a sensor can be silent
SILENT_CADENCES = 5
SILENT_GAPS = 2  # times the third longest
SHORTEST_SILENCE = 30 * SECOND
EXPIRY_CADENCES = 20  # so that a yearly series outlives `expire_after`

MOST_NEWS = 4  # of one sensor in one sweep

FIELDS = [
    ("cadence", "f8"),  # its typical gap
    ("gaps", "f4", (RANKS,)),  # its longest
    ("lag", "f4"),  # how far behind the fleet's clock its readings arrive
    ("silent", "?"),  # it has been reported as silent
    ("trained", "?"),  # it was learned from a file and has not been heard since; that gap is no silence
]

# One row for each sensor, and not stored. A sweep reads these small rows, and the large ones of those that are due.
AGENDA = np.dtype([("due", "i8"), ("fleet", "i4")])
NOTHING_DUE = np.array((NEVER, 0), AGENDA)


class News(NamedTuple):
    """What a sweep has found: for each item, a sensor's row, an event and its time."""

    rows: Array
    events: Array
    times: Array


@helper
def learn_gap(sensor: Row, gap: float) -> None:
    """Learn the time between a sensor's last two readings, and let its longest gaps, runs and lag fade."""
    step = 1 + max(CADENCE_STEP, EARLY_STEP / sensor.count**2)
    if sensor.cadence:
        sensor.cadence = min(max(gap, sensor.cadence / step), sensor.cadence * step)
    else:
        sensor.cadence = gap

    kept = 1 - math.log(2) * min(sensor.cadence / HALF_LIFE, 1 / HALF_LIFE_READINGS)
    for rank in range(RANKS):
        sensor.gaps[rank] *= kept
        sensor.runs[rank] *= kept
    sensor.lag *= kept
    rank_in(sensor.gaps, gap)


@helper
def longest_normal_gap(sensor: Row) -> int:
    """Return the longest gap that is no silence for this sensor.

    >>> from types import SimpleNamespace
    >>> from sensieve.core.times import HOUR, MINUTE, format_duration
    >>> format_duration(longest_normal_gap(SimpleNamespace(cadence=MINUTE, gaps=[DAY, HOUR, MINUTE])))
    '5m'
    >>> format_duration(longest_normal_gap(SimpleNamespace(cadence=MINUTE, gaps=[DAY, HOUR, HOUR])))
    '2h'
    """
    return int(max(SHORTEST_SILENCE, SILENT_CADENCES * sensor.cadence, SILENT_GAPS * sensor.gaps[THIRD_LONGEST]))


@helper
def silent_at(sensor: Row, rule: Row, windows: Array) -> int:
    """Return the event time after which the sensor is silent, unless it is heard before. It may be NEVER."""
    if sensor.silent or sensor.trained or rule.silent_after == NEVER:
        return NEVER
    if rule.silent_after != LEARNED:
        return maintenance.end_of_allowed_gap(sensor, windows, rule.silent_after)
    if sensor.count < KNOWN_RHYTHM:
        return NEVER
    return maintenance.end_of_allowed_gap(sensor, windows, longest_normal_gap(sensor))


@helper
def expires_at(sensor: Row, rule: Row) -> int:
    """Return the event time after which the sensor is forgotten, unless it is heard before."""
    if sensor.trained:
        return NEVER
    silent_after = 0 if rule.silent_after == NEVER else rule.silent_after
    lifetime = max(rule.expire_after, EXPIRY_CADENCES * sensor.cadence, 2 * silent_after)
    return int(sensor.time + min(lifetime, NEVER / 2))


@helper
def has_expired(sensor: Row, rule: Row, clock: Row, now: int) -> bool:
    """Forgetting cannot be undone, so this goes by the most careful of the fleet's times."""
    fleet_time = min(clock.before, clock.witnessed, now)
    return bool(fleet_time - _allowed_lag(sensor) > expires_at(sensor, rule))


@helper
def schedule(sensor: Row, rule: Row, windows: Array, clock: Row, entry: Row) -> None:
    """Enter the sensor's next deadline in the agenda and in its fleet's clock."""
    window_start, _ = maintenance.next_window(sensor, windows)
    entry.due = min(silent_at(sensor, rule, windows), expires_at(sensor, rule), window_start - 1)
    clock.due = min(clock.due, entry.due)


@helper
def enter_maintenance(sensor: Row, start: int, end: int) -> None:
    """Its incidents end, so whatever is still wrong after the window has to be reported anew."""
    sensor.muted_at = start
    sensor.muted_until = end
    sensor.silent = False
    sensor.stuck = False


def sweep(tables: Tables, now: int) -> News:
    """Find the sensors whose deadlines their fleets' clocks have passed. No clock counts beyond the time `now`."""
    size = MOST_NEWS * len(tables.sensors)
    news = News(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64))
    found = _sweep(tables, now, news)
    return News(news.rows[:found], news.events[:found], news.times[:found])


@kernel
def _sweep(tables: Tables, now: int, news: News) -> int:
    """Fill the start of `news`, and return how many items that has."""
    sensors, agenda, rules, clocks, windows = tables
    for clock in clocks:
        clock.due = NEVER

    found = 0
    for row in range(len(sensors)):
        entry = agenda[row]
        clock = clocks[entry.fleet]
        if entry.due >= clock.time:
            clock.due = min(clock.due, entry.due)
            continue
        sensor = sensors[row]
        if sensor.count == 0:
            entry.due = NEVER
            continue
        rule = rules[sensor.rule]
        time = min(clock.time, now) - _allowed_lag(sensor)

        # It may have fallen silent, entered a maintenance window, and fallen silent after that.
        for _ in range(MOST_NEWS - 1):
            silence_begins = silent_at(sensor, rule, windows)
            window_start, window_end = maintenance.next_window(sensor, windows)
            if time <= silence_begins and time < window_start:
                break
            if silence_begins < window_start:
                sensor.silent = True
                found = _add(news, found, row, SILENT, silence_begins)
            else:
                enter_maintenance(sensor, window_start, window_end)
                found = _add(news, found, row, MAINTAINED, window_start)

        if has_expired(sensor, rule, clock, now):
            found = _add(news, found, row, EXPIRED, expires_at(sensor, rule))
        else:
            schedule(sensor, rule, windows, clock, entry)
    return found


@helper
def _add(news: News, found: int, row: int, event: int, time: int) -> int:
    news.rows[found] = row
    news.events[found] = event
    news.times[found] = time
    return found + 1


@helper
def _allowed_lag(sensor: Row) -> int:
    return int(2 * sensor.lag)
