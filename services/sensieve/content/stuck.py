"""Follows how long each sensor's value repeats, and the smallest step that it takes.

A thermometer that shows 21.5 three times running is normal, and at thirty times it is stuck. A solar panel that shows
0 all night is not: a value at either end of a sensor's range may last. In between, the limit follows the sensor's
third longest run, so that a fault is found again and only a habit is learned.

This only marks readings. `scoring.content_steps.apply_stuck` gives them their score.
"""

import math

from sensieve.content.rules import LEARNED
from sensieve.content.silence import LONGEST, RANKS, THIRD_LONGEST
from sensieve.core.arrays import Row
from sensieve.core.compiled import helper, rank_in
from sensieve.core.times import DAY

FEWEST_CHANGES = 30  # before a sensor can be stuck
SHORTEST_STUCK = 10  # repeats
STUCK_RUNS = 3  # times the third longest run
STUCK_RECORD = 2  # times the longest, as far as the third makes that credible
MOST_REPEATS = 2**31 - 1

# A sensor with runs of COARSE_RUN shows its longest only after a full cycle, so it has COARSE_TIME to do so.
COARSE_RUN = 5
COARSE_TIME = 2 * DAY

KNOWN_QUANTUM = 4  # times that the smallest step must be seen before it counts as the sensor's resolution

FIELDS = [
    ("value", "f8"),  # the latest
    ("lowest", "f8"),
    ("highest", "f8"),
    ("changes", "u1"),  # of its value, up to FEWEST_CHANGES
    ("quantum", "f8"),  # its smallest step
    ("quanta", "u1"),  # how often that has been seen, up to KNOWN_QUANTUM
    ("repeats", "i4"),  # of the latest value
    ("repeat_began", "i8"),
    ("runs", "f4", (RANKS,)),  # its longest in mid-range, in repeats
    ("rest", "f8"),  # the extreme at which it has stayed longest, such as 0 at night
    ("rest_repeats", "i4"),
    ("run_was_normal", "?"),  # at its first reading
    ("stuck", "?"),
]


@helper
def follow_repeats(sensor: Row, rule: Row, reading: Row) -> None:
    """Set the reading's `since`, and mark it `frozen` if its value has repeated for too long."""
    is_first = sensor.learning_count == 1
    if is_first:
        _start_afresh(sensor, reading.value)
    _allow_for_rounding(sensor, reading)
    if not is_first and reading.value == sensor.value:
        sensor.repeats = min(sensor.repeats + 1, MOST_REPEATS)
    else:
        _start_run(sensor, reading)
    reading.since = sensor.repeat_began

    if rule.stuck_after != LEARNED:
        reading.frozen = sensor.repeats >= rule.stuck_after
    elif sensor.repeats and reading.warm and sensor.changes >= FEWEST_CHANGES and _is_in_mid_range(sensor):
        habit = sensor.runs[THIRD_LONGEST]
        limit = most_repeats(sensor.runs[LONGEST], habit)
        is_too_early = habit >= COARSE_RUN and reading.time - sensor.learning_time < COARSE_TIME
        reading.frozen = sensor.repeats >= limit and not is_too_early
        reading.odd_repeat = sensor.repeats > STUCK_RUNS * habit


@helper
def most_repeats(longest: float, third_longest: float) -> float:
    """Return at how many repeats a sensor with these past runs is stuck.

    One freeze of 500 readings hardly raises the limit of a sensor that otherwise repeats 4 times:

    >>> most_repeats(longest=4, third_longest=4)
    12
    >>> most_repeats(longest=500, third_longest=4)
    24
    """
    credible = min(longest, STUCK_RUNS * third_longest)
    return max(SHORTEST_STUCK, STUCK_RUNS * third_longest, STUCK_RECORD * credible)


@helper
def _start_afresh(sensor: Row, value: float) -> None:
    sensor.value = value
    sensor.lowest = value
    sensor.highest = value
    sensor.changes = 0
    sensor.quantum = math.inf
    sensor.quanta = 0


@helper
def _start_run(sensor: Row, reading: Row) -> None:
    """The value has changed. Learn how long the old one lasted."""
    if _is_in_mid_range(sensor):
        rank_in(sensor.runs, sensor.repeats)
    elif sensor.repeats > sensor.rest_repeats:
        sensor.rest = sensor.value
        sensor.rest_repeats = sensor.repeats
    sensor.value = reading.value
    sensor.repeats = 0
    sensor.repeat_began = reading.time
    sensor.lowest = min(sensor.lowest, reading.value)
    sensor.highest = max(sensor.highest, reading.value)
    sensor.changes = min(sensor.changes + 1, FEWEST_CHANGES)


@helper
def _allow_for_rounding(sensor: Row, reading: Row) -> None:
    """A flip of the last digit is no deviation. On a sensor with two values only, a full flip is one."""
    if sensor.quanta >= KNOWN_QUANTUM:
        has_more_than_two_values = sensor.highest - sensor.lowest > 1.5 * sensor.quantum
        steps = 1.5 if has_more_than_two_values else 0.5
        reading.least_deviation = max(reading.least_deviation, steps * sensor.quantum)

    step = abs(reading.value - sensor.value)
    if 0 < step < 0.99 * sensor.quantum:
        sensor.quantum = step
        sensor.quanta = 1
    elif 0 < step < 1.01 * sensor.quantum:
        sensor.quanta = min(sensor.quanta + 1, KNOWN_QUANTUM)


@helper
def _is_in_mid_range(sensor: Row) -> bool:
    is_resting = sensor.rest_repeats >= SHORTEST_STUCK and sensor.value == sensor.rest
    return bool(sensor.lowest < sensor.value < sensor.highest and not is_resting)
