"""The fixed and the adaptive threshold, which judge any model's forecast, and what becomes of a flagged load.

They are in sections 3.3 and 3.4 of Luo, Hong and Yue (2018). Percentages are shares here: 0.2 is 20%.
"""

import math
from typing import NamedTuple

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.detectors.base import RELATIVE_FLOOR, clip, least_scale
from sensieve.protocol.scored import LARGEST_SCORE
from sensieve.scoring.content_steps import apply_rule

LONGEST_RUN = 24  # of flags that are replaced; the paper has no limit, and would reject a new level for good

# The divisor of a percentage error stays between these multiples of the forecast.
LEAST_DIVISOR = 0.5
GREATEST_DIVISOR = 2.0


class Threshold(NamedTuple):
    """A rule's settings for judging loads."""

    fixed: bool  # if not, it is adaptive
    width: float  # the paper's h: a share of the load if fixed, else standard deviations
    closed_loop: bool  # the model is fed its own forecast in place of a flagged load


@helper
def percentage_error(value: float, forecast: float, floor: float) -> float:
    """Return the paper's (actual - forecast) / actual.

    >>> percentage_error(125.0, forecast=100.0, floor=10.0)
    0.2

    The divisor stays within a factor of two of the forecast, and is `floor` for a forecast nearer zero than that.
    So the error is finite at zero load, and grows without limit with the load's distance:

    >>> percentage_error(0.0, forecast=100.0, floor=10.0)
    -2.0
    >>> percentage_error(5.0, forecast=0.0, floor=10.0)
    0.5
    """
    if abs(forecast) < floor:
        return (value - forecast) / floor
    divisor = abs(forecast) * clip(value / forecast, LEAST_DIVISOR, GREATEST_DIVISOR)
    return (value - forecast) / divisor


@helper
def _load_at(error: float, forecast: float, floor: float) -> float:
    """Return the load that has this percentage error. It is the inverse of `percentage_error`.

    >>> _load_at(0.2, forecast=100.0, floor=10.0)
    125.0
    """
    if abs(forecast) < floor:
        return forecast + error * floor
    away_from_zero = error * math.copysign(1.0, forecast)
    forecast_over_divisor = 1 - clip(away_from_zero, 1 - 1 / LEAST_DIVISOR, 1 - 1 / GREATEST_DIVISOR)
    return forecast + error * abs(forecast) / forecast_over_divisor


@helper
def judge_by_percentage(reading: Row, threshold: Threshold, floor: float, mean: float, deviation: float) -> None:
    """Score a reading by the percentage error of its `expected`. `mean` and `deviation` are of the past such errors.

    A fixed threshold flags an error beyond h, whatever the past ones were. This error is 10%, and h is 20%:

    >>> from types import SimpleNamespace
    >>> reading = SimpleNamespace(value=100.0, expected=90.0, direction=0, least_deviation=0.0)
    >>> fixed = Threshold(fixed=True, width=0.2, closed_loop=True)
    >>> judge_by_percentage(reading, fixed, floor=10.0, mean=0.01, deviation=0.015)
    >>> print(f"score {reading.score:.1f}, band {reading.lower:.1f} to {reading.upper:.1f}")
    score 0.5, band 75.0 to 112.5

    An adaptive one flags an error outside mean ± h deviations, which here is 1% ± 6%:

    >>> adaptive = Threshold(fixed=False, width=4.0, closed_loop=True)
    >>> judge_by_percentage(reading, adaptive, floor=10.0, mean=0.01, deviation=0.015)
    >>> print(f"score {reading.score:.1f}, band {reading.lower:.1f} to {reading.upper:.1f}")
    score 1.5, band 85.7 to 96.8
    """
    forecast = reading.expected
    deviation = max(deviation, RELATIVE_FLOOR)
    if threshold.fixed:
        centre = 0.0
        reach = threshold.width
    else:
        centre = mean
        reach = threshold.width * deviation

    # The band includes the forecast, even if the past errors were all on one side.
    reading.lower = min(_load_at(centre - reach, forecast, floor), forecast)
    reading.upper = max(_load_at(centre + reach, forecast, floor), forecast)

    error = percentage_error(reading.value, forecast, floor)
    scale = deviation * max(abs(forecast), floor)
    _set_score(reading, abs(error - centre) / reach, scale)


@helper
def judge_by_load(reading: Row, threshold: Threshold, floor: float, deviation: float) -> None:
    """Score a reading whose `expected` is a mean of loads. `deviation` is that of the same loads.

    For such a model, the adaptive threshold is h deviations of the loads themselves:

    >>> from types import SimpleNamespace
    >>> reading = SimpleNamespace(value=130.0, expected=100.0, direction=0, least_deviation=0.0)
    >>> judge_by_load(reading, Threshold(fixed=False, width=2.0, closed_loop=True), floor=10.0, deviation=10.0)
    >>> reading.score, reading.lower, reading.upper
    (1.5, 80.0, 120.0)
    """
    forecast = reading.expected
    deviation = max(deviation, least_scale(forecast))
    if threshold.fixed:
        deviation_as_share = deviation / max(abs(forecast), floor)
        judge_by_percentage(reading, threshold, floor, 0.0, deviation_as_share)
        return

    reach = threshold.width * deviation
    reading.lower = forecast - reach
    reading.upper = forecast + reach
    _set_score(reading, abs(reading.value - forecast) / reach, deviation)


@helper
def _set_score(reading: Row, score: float, scale: float) -> None:
    """Fill in the rest of a verdict. The rule is applied at once, so that a load which it lets pass is not replaced."""
    reading.usual = reading.expected
    reading.deviation = reading.value - reading.expected
    reading.score = min(score, LARGEST_SCORE)
    reading.scale = max(scale, least_scale(reading.expected))
    apply_rule(reading)


@helper
def count_flags(sensor: Row, reading: Row) -> None:
    """Count how many readings in a row, up to this one, were flagged."""
    if reading.warm and reading.score >= 1:
        sensor.run += 1
    else:
        sensor.run = 0


@helper
def is_replaced(sensor: Row, reading: Row, threshold: Threshold) -> bool:
    """Return whether the model must do without this reading's load. `count_flags` comes first."""
    is_rejected = threshold.closed_loop and 0 < sensor.run <= LONGEST_RUN
    return bool(reading.frozen or is_rejected)
