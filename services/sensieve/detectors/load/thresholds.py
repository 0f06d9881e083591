"""The fixed and the adaptive threshold, which judge any model's forecast, and what becomes of a flagged load."""

import math
from typing import NamedTuple

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.detectors.base import RELATIVE_FLOOR, least_scale
from sensieve.protocol.scored import LARGEST_SCORE
from sensieve.scoring.content_steps import apply_rule

LONGEST_RUN = 24  # of flags that are replaced; the paper has no limit, and would reject a new level for good


class Threshold(NamedTuple):
    fixed: bool
    width: float  # h: a share of the load if fixed, else standard deviations
    closed_loop: bool  # the model is fed its own forecast in place of a flagged load


@helper
def percentage_error(value: float, forecast: float, floor: float) -> float:
    """(actual - forecast) / actual, as a share.

    The divisor stays within a factor of two of the forecast, and is `floor` for a forecast nearer zero than that.
    So the error is finite at zero load, and grows without limit with the load's distance.
    """
    if abs(forecast) < floor:
        return (value - forecast) / floor
    return (value - forecast) / (abs(forecast) * min(max(value / forecast, 0.5), 2.0))


@helper
def _load_at(error: float, forecast: float, floor: float) -> float:
    """The inverse of `percentage_error`."""
    if abs(forecast) < floor:
        return forecast + error * floor
    outwards = error * math.copysign(1.0, forecast)
    return forecast + error * abs(forecast) / (1 - min(max(outwards, -1.0), 0.5))


@helper
def judge_share(reading: Row, threshold: Threshold, floor: float, mean: float, deviation: float) -> None:
    """By the percentage error: beyond h if fixed, else outside mean ± h deviations of the past ones."""
    forecast = reading.expected
    deviation = max(deviation, RELATIVE_FLOOR)
    centre, reach = (0.0, threshold.width) if threshold.fixed else (mean, threshold.width * deviation)
    reading.lower = min(_load_at(centre - reach, forecast, floor), forecast)
    reading.upper = max(_load_at(centre + reach, forecast, floor), forecast)
    distance = abs(percentage_error(reading.value, forecast, floor) - centre)
    _finish(reading, distance / reach, deviation * max(abs(forecast), floor))


@helper
def judge_load(reading: Row, threshold: Threshold, floor: float, deviation: float) -> None:
    """For a model that is a mean: the adaptive threshold is h deviations of the loads themselves."""
    forecast = reading.expected
    deviation = max(deviation, least_scale(reading.expected))
    if threshold.fixed:
        judge_share(reading, threshold, floor, 0.0, deviation / max(abs(forecast), floor))
        return
    reach = threshold.width * deviation
    reading.lower = forecast - reach
    reading.upper = forecast + reach
    _finish(reading, abs(reading.value - forecast) / reach, deviation)


@helper
def _finish(reading: Row, score: float, scale: float) -> None:
    reading.usual = reading.expected
    reading.deviation = reading.value - reading.expected
    reading.score, reading.scale = min(score, LARGEST_SCORE), max(scale, least_scale(reading.expected))
    apply_rule(reading)


@helper
def is_replaced(sensor: Row, reading: Row, threshold: Threshold) -> bool:
    sensor.run = sensor.run + 1 if reading.warm and reading.score >= 1 else 0
    return bool(reading.frozen or (threshold.closed_loop and 0 < sensor.run <= LONGEST_RUN))
