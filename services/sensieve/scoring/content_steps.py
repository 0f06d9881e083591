"""The steps by which the content stage changes a detector's score. `order.finish_content_score` runs them."""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.protocol.scored import LARGEST_SCORE
from sensieve.protocol.signals import LIMIT, STUCK


@helper
def apply_rule(reading: Row) -> None:
    """Keep the score under 1 for a deviation that the sensor's rule does not care about.

    That is one in the wrong direction, or one that is too small. With a least deviation of 2, a deviation of 0.5
    scores 0.25 at most, and the band reaches at least 2 to each side:

    >>> from types import SimpleNamespace
    >>> reading = SimpleNamespace(score=3.0, deviation=0.5, expected=10.0, lower=9.9, upper=10.1)
    >>> reading.least_deviation = 2.0
    >>> reading.direction = 0
    >>> apply_rule(reading)
    >>> reading.score, reading.lower, reading.upper
    (0.25, 8.0, 12.0)
    """
    is_wrong_direction = reading.direction * reading.deviation < 0
    if is_wrong_direction:
        reading.score = 0.0
    if reading.least_deviation > 0:
        reading.score = min(reading.score, abs(reading.deviation) / reading.least_deviation)
        reading.lower = min(reading.lower, reading.expected - reading.least_deviation)
        reading.upper = max(reading.upper, reading.expected + reading.least_deviation)


@helper
def apply_limits(rule: Row, reading: Row) -> None:
    """Score a value beyond its rule's `min` or `max` at over 1. This holds from the first reading on.

    The score is 1, plus the excess in widths of the band. Here a value is 5 over its limit, with a band 10 wide:

    >>> from types import SimpleNamespace
    >>> reading = SimpleNamespace(value=105.0, score=0.2, lower=98.0, upper=108.0, warm=True)
    >>> apply_limits(SimpleNamespace(lowest=0.0, highest=100.0), reading)
    >>> reading.score
    1.5
    """
    excess = max(reading.value - rule.highest, rule.lowest - reading.value)
    if not excess > 0:
        return
    width = reading.upper - reading.lower if reading.warm else abs(reading.value) + excess
    score = min(1 + excess / width, LARGEST_SCORE)
    reading.score = score if math.isnan(reading.score) else max(score, reading.score)
    reading.signal = LIMIT
    reading.lower = rule.lowest
    reading.upper = rule.highest


@helper
def apply_stuck(sensor: Row, reading: Row) -> None:
    """Score a stuck sensor's reading at 1 or more, and set `sensor.stuck`.

    A sensor is stuck once its value has repeated for too long. It is stuck sooner if the value was normal when the
    repeats began, and the daily pattern has since moved away from it. It stays so until the value changes.
    """
    is_new_value = reading.since == reading.time
    is_anomalous = reading.score >= 1
    if is_new_value:
        sensor.run_was_normal = not is_anomalous
    left_behind = reading.odd_repeat and sensor.run_was_normal and is_anomalous
    still_stuck = sensor.stuck and not is_new_value
    sensor.stuck = reading.frozen or left_behind or still_stuck
    if sensor.stuck:
        reading.signal = STUCK
        if not is_anomalous:
            reading.score = 1.0
