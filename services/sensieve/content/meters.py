"""Turns a cumulative meter's register into usage per hour, through resets and glitches."""

import math

from sensieve.content.rules import CUMULATIVE, GAUGE, UNDECIDED
from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import HOUR

RISES_OF_A_METER = 30  # with next to no falls, these make a sensor a meter
RISES_PER_FALL = 10  # at least; a meter that is reset daily and read hourly has 23
FALLS_OF_A_GAUGE = 3  # beyond that share, or in a row
GLITCH_READINGS = 2  # after an apparent reset, in which the old register may come back
JITTER = 0.1  # a fall of less than this share of the register is not a reset

FIELDS = [
    ("meter", "u1"),
    ("was_gauge", "?"),  # for good: it has fallen as no meter does
    ("rises", "i4"),
    ("falls", "i4"),
    ("falls_running", "u1"),
    ("raw", "f8"),  # the previous reading as sent
    ("register", "f8"),  # the last one that was believed, and its time
    ("register_time", "i8"),
    ("before_reset", "f8"),
    ("before_reset_time", "i8"),
    ("reset_readings", "u1"),
]


@helper
def classify(sensor: Row, rule: Row, value: float) -> int:
    """Whether to judge this sensor as a gauge or as a meter."""
    if rule.meter != UNDECIDED:
        return int(rule.meter)
    if sensor.count and not sensor.was_gauge and value != sensor.raw:
        fell = value < sensor.raw
        sensor.rises = min(sensor.rises + (not fell), 10**9)
        sensor.falls = sensor.falls + fell
        sensor.falls_running = sensor.falls_running + 1 if fell else 0
        too_many = sensor.falls - sensor.rises / RISES_PER_FALL
        sensor.was_gauge = max(too_many, sensor.falls_running) >= FALLS_OF_A_GAUGE
    enough = sensor.rises >= RISES_OF_A_METER * (1 + sensor.falls)
    return CUMULATIVE if not sensor.was_gauge and (enough or sensor.meter == CUMULATIVE) else GAUGE


@helper
def usage(sensor: Row, time: int, value: float, first: bool) -> tuple[float, float]:
    """Usage per hour and the time that it covers. NaN until the next reading shows what a fall was."""
    start = sensor.register
    began = sensor.register_time
    if first or time <= began:
        sensor.register = value
        sensor.register_time = time
        return math.nan, 0.0
    if sensor.reset_readings:
        sensor.reset_readings -= 1
        if value >= sensor.before_reset > 0:  # that was no reset, but a longer glitch
            start = sensor.before_reset
            began = sensor.before_reset_time
            sensor.reset_readings = 0
    if value < start:
        reset = start - JITTER * abs(start)
        if sensor.raw < value and (sensor.raw < reset) == (value < reset):  # counting up again from where it fell
            if value < reset / 2:
                sensor.before_reset = start
                sensor.before_reset_time = began
                sensor.reset_readings = GLITCH_READINGS
            start = sensor.raw
            began = sensor.time
        elif value < reset:
            return math.nan, 0.0
        else:
            sensor.register_time = time
            return 0.0, float(time - began)
    sensor.register = value
    sensor.register_time = time
    return (value - start) * HOUR / (time - began), float(time - began)
