"""The univariate Gaussian predictor of Hayes and Capretz (2015), equations 1 to 3, as a running estimate.

Two things are added to the paper's mean and variance. Old readings are forgotten, and a wild value is clipped before
it is learned. `base.sigmas_at_density` turns the paper's threshold ε into standard deviations.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.base import BatchDetector, clip, least_scale
from sensieve.protocol.scored import LARGEST_SCORE

SHORTEST_MEMORY = 50  # readings; a slow sensor must still remember enough to have a spread
CLIP_SIGMAS = 4.0  # a larger error is learned as this large, so that one wild value does not widen the band
CLIP_GROWTH = 1.25  # that limit grows by this for each clipped reading in a row, so that a lasting change is learned
FEWEST_FOR_SPREAD = 2  # readings
EXTREMES = 2  # the lowest and the highest value of the warm-up


class Gaussian(BatchDetector):
    """Flags a reading that is far from its sensor's mean, in standard deviations."""

    name = "gaussian"
    default_warmup = 50
    default_sigmas = 4.0  # Gaussian noise passes this once in 16,000 readings
    default_memory = "28d"  # several weekly cycles
    state = np.dtype(
        [
            ("mean", "f8"),
            ("variance", "f8"),
            ("learned", "i8"),  # how many readings those rest on
            ("clipped", "i8"),  # how many readings in a row were clipped
            ("held", "i8"),  # how many values wait in `low` and `high`
            ("low", "f8"),  # the extremes of the warm-up, which are learned when it ends
            ("high", "f8"),
        ]
    )

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {"mean": float(state["mean"]), "deviation": math.sqrt(state["variance"])}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        _score(states, slots, readings, chosen, self.sigmas, self.memory)


@kernel
def _score(states: Array, slots: Array, readings: Array, chosen: Array, sigmas: float, memory: float) -> None:
    """See `BatchDetector.score`."""
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        if reading.probe:
            reading.expected = sensor.mean
            continue

        forgetting = min(reading.gap / memory, 1 / SHORTEST_MEMORY)
        if not reading.warm:
            _warm_up(sensor, reading.value, forgetting)
            continue
        if sensor.held:
            _end_warm_up(sensor)

        scale = _scale(sensor)
        _judge(reading, sensor.mean, scale, sigmas)
        if not reading.frozen:
            _learn_clipped(sensor, reading.deviation, scale, forgetting)


@helper
def _scale(sensor: Row) -> float:
    """Return the sensor's standard deviation, which is never zero."""
    return max(math.sqrt(sensor.variance), least_scale(sensor.mean))


@helper
def _judge(reading: Row, mean: float, scale: float, sigmas: float) -> None:
    """Score a reading by its distance from the mean. At `sigmas` standard deviations, that is 1.

    >>> from types import SimpleNamespace
    >>> reading = SimpleNamespace(value=32.0)
    >>> _judge(reading, mean=20.0, scale=2.0, sigmas=4.0)
    >>> reading.lower, reading.upper, reading.score
    (12.0, 28.0, 1.5)
    """
    error = reading.value - mean
    reach = sigmas * scale
    reading.expected = mean
    reading.scale = scale
    reading.deviation = error
    reading.lower = mean - reach
    reading.upper = mean + reach
    reading.score = min(abs(error) / reach, LARGEST_SCORE)


@helper
def _learn_clipped(sensor: Row, error: float, scale: float, forgetting: float) -> None:
    """Learn a reading that is `error` from the mean, as if it were no farther than the limit for clipping."""
    limit = CLIP_SIGMAS * scale
    if sensor.clipped:
        limit *= CLIP_GROWTH**sensor.clipped

    if abs(error) > limit:
        sensor.clipped += 1
    else:
        sensor.clipped = 0
    _learn(sensor, clip(error, -limit, limit), forgetting)


@helper
def _learn(sensor: Row, error: float, forgetting: float) -> None:
    """Add a reading that is `error` from the mean to the mean and the variance.

    This is Welford's update, in which all readings have an equal share, until that share is less than `forgetting`.

    >>> from types import SimpleNamespace
    >>> sensor = SimpleNamespace(mean=0.0, variance=0.0, learned=0)
    >>> for value in 2.0, 4.0, 6.0, 8.0:
    ...     _learn(sensor, value - sensor.mean, forgetting=0.0)
    >>> sensor.mean, round(sensor.variance, 6)
    (5.0, 5.0)
    """
    sensor.learned += 1
    share = max(1 / sensor.learned, forgetting)
    sensor.mean += share * error
    sensor.variance = (1 - share) * (sensor.variance + share * error * error)


@helper
def _warm_up(sensor: Row, value: float, forgetting: float) -> None:
    """Learn a value of the warm-up. There is no spread to clip by yet, so the lowest and the highest value wait."""
    if sensor.held == 0:
        sensor.low = value
        sensor.high = value
    if sensor.held < EXTREMES:
        sensor.low = min(sensor.low, value)
        sensor.high = max(sensor.high, value)
        sensor.held += 1
        return

    # A new extreme takes the place of the one that was waiting, and that one is learned.
    to_learn = value
    if value < sensor.low:
        to_learn = sensor.low
        sensor.low = value
    elif value > sensor.high:
        to_learn = sensor.high
        sensor.high = value
    _learn(sensor, to_learn - sensor.mean, forgetting)


@helper
def _end_warm_up(sensor: Row) -> None:
    """Learn the two extremes that have waited, clipped by the spread of the other values."""
    limit = CLIP_SIGMAS * _scale(sensor) if sensor.learned >= FEWEST_FOR_SPREAD else math.inf
    for value in (sensor.low, sensor.high):
        _learn(sensor, clip(value - sensor.mean, -limit, limit), 0.0)
    sensor.held = 0
