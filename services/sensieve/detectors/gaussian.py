"""The univariate Gaussian predictor of Hayes and Capretz (2015), equations 1 to 3, as a running estimate."""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.base import BatchDetector, least_scale
from sensieve.protocol.scored import LARGEST_SCORE

SHORTEST_MEMORY = 50  # readings; a slow sensor must still remember enough to have a spread
CLIP_SIGMAS = 4.0  # one wild value must not widen the band
CLIP_GROWTH = 1.25  # per clipped reading in a row, so that a lasting change is learned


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
            ("learned", "i8"),
            ("clipped", "i8"),  # readings in a row
            ("held", "i8"),  # how many of `low` and `high` are set
            ("low", "f8"),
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
        error = reading.value - sensor.mean
        reading.expected = sensor.mean
        reading.scale = scale
        reading.deviation = error
        reading.lower = sensor.mean - sigmas * scale
        reading.upper = sensor.mean + sigmas * scale
        reading.score = min(abs(error) / (sigmas * scale), LARGEST_SCORE)
        if reading.frozen:
            continue
        limit = CLIP_SIGMAS * scale * (CLIP_GROWTH**sensor.clipped if sensor.clipped else 1.0)
        sensor.clipped = sensor.clipped + 1 if abs(error) > limit else 0
        _learn(sensor, min(max(error, -limit), limit), forgetting)


@helper
def _scale(sensor: Row) -> float:
    return max(math.sqrt(sensor.variance), least_scale(sensor.mean))


@helper
def _learn(sensor: Row, error: float, forgetting: float) -> None:
    """Welford's update, until forgetting gives the new reading more than an equal share."""
    sensor.learned += 1
    share = max(1 / sensor.learned, forgetting)
    sensor.mean += share * error
    sensor.variance = (1 - share) * (sensor.variance + share * error * error)


@helper
def _warm_up(sensor: Row, value: float, forgetting: float) -> None:
    """There is no spread to clip by yet, so the lowest and the highest value are held back."""
    if sensor.held == 0:
        sensor.low = sensor.high = value
    if sensor.held < 2:
        sensor.low = min(sensor.low, value)
        sensor.high = max(sensor.high, value)
        sensor.held += 1
        return
    if value < sensor.low:
        value, sensor.low = sensor.low, value
    elif value > sensor.high:
        value, sensor.high = sensor.high, value
    _learn(sensor, value - sensor.mean, forgetting)


@helper
def _end_warm_up(sensor: Row) -> None:
    limit = CLIP_SIGMAS * _scale(sensor) if sensor.learned >= 2 else math.inf
    for value in (sensor.low, sensor.high):
        _learn(sensor, min(max(value - sensor.mean, -limit), limit), 0.0)
    sensor.held = 0
