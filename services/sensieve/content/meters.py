"""Turns a cumulative meter's register into usage per hour, through resets and glitches."""

import math

from sensieve.content.rules import CUMULATIVE, GAUGE, UNDECIDED
from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import HOUR

RISES_OF_A_METER = 30  # with next to no falls, these make a sensor a meter
RISES_PER_FALL = 10  # at least; a meter that is reset daily and read hourly has 23
FALLS_OF_A_GAUGE = 3  # beyond that share, or in a row
MOST_RISES = 10**9
GLITCH_READINGS = 2  # after an apparent reset, in which the old register may come back
JITTER = 0.1  # a fall of less than this share of the register is not a reset

FIELDS = [
    ("meter", "u1"),  # GAUGE or CUMULATIVE
    ("was_gauge", "?"),  # for good: it has fallen as no meter does
    ("rises", "i4"),
    ("falls", "i4"),
    ("falls_running", "u1"),
    ("raw", "f8"),  # the previous reading as it was sent
    ("register", "f8"),  # the last one that was believed
    ("register_time", "i8"),
    ("before_reset", "f8"),  # the register before an apparent reset
    ("before_reset_time", "i8"),
    ("reset_readings", "u1"),  # how many more may show that it was a glitch
]


@helper
def classify(sensor: Row, rule: Row, value: float) -> int:
    """Count this value as a rise or a fall, and return whether the sensor is a GAUGE or CUMULATIVE."""
    if rule.meter != UNDECIDED:
        return int(rule.meter)
    if sensor.count and not sensor.was_gauge and value != sensor.raw:
        if value < sensor.raw:
            sensor.falls += 1
            sensor.falls_running += 1
        else:
            sensor.rises = min(sensor.rises + 1, MOST_RISES)
            sensor.falls_running = 0
        excess_falls = sensor.falls - sensor.rises / RISES_PER_FALL
        sensor.was_gauge = max(excess_falls, sensor.falls_running) >= FALLS_OF_A_GAUGE

    if sensor.was_gauge:
        return GAUGE
    has_risen_enough = sensor.rises >= RISES_OF_A_METER * (1 + sensor.falls)
    return CUMULATIVE if has_risen_enough or sensor.meter == CUMULATIVE else GAUGE


@helper
def usage(sensor: Row, time: int, value: float, is_first: bool) -> tuple[float, float]:
    """Return the usage per hour, and the time that it covers.

    After a large fall the usage is NaN, until the next reading shows whether that was a reset or a glitch.

    >>> from types import SimpleNamespace
    >>> meter = SimpleNamespace(register=100.0, register_time=0, reset_readings=0)
    >>> per_hour, covered = usage(meter, time=2 * HOUR, value=130.0, is_first=False)
    >>> per_hour
    15.0
    """
    start = sensor.register
    start_time = sensor.register_time
    if is_first or time <= start_time:
        _believe(sensor, value, time)
        return math.nan, 0.0

    if sensor.reset_readings:
        sensor.reset_readings -= 1
        if value >= sensor.before_reset > 0:  # that was no reset, but a longer glitch
            start = sensor.before_reset
            start_time = sensor.before_reset_time
            sensor.reset_readings = 0

    if value < start:
        lowest_jitter = start - JITTER * abs(start)
        is_far_below = value < lowest_jitter
        was_far_below = sensor.raw < lowest_jitter
        counts_up_from_the_fall = sensor.raw < value and was_far_below == is_far_below
        if counts_up_from_the_fall:
            if value < lowest_jitter / 2:
                sensor.before_reset = start
                sensor.before_reset_time = start_time
                sensor.reset_readings = GLITCH_READINGS
            start = sensor.raw
            start_time = sensor.time
        elif is_far_below:
            return math.nan, 0.0
        else:  # jitter: nothing was used, and the register stays
            sensor.register_time = time
            return 0.0, float(time - start_time)

    _believe(sensor, value, time)
    return (value - start) * HOUR / (time - start_time), float(time - start_time)


@helper
def _believe(sensor: Row, register: float, time: int) -> None:
    sensor.register = register
    sensor.register_time = time
