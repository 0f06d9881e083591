"""The running statistics that `auto` watches. Each answers one way in which a sensor goes wrong."""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.auto import calibration
from sensieve.detectors.auto.calibration import SIGNALS
from sensieve.protocol.signals import BURST, DRIFT, JUMP, NOISE, OFFSET, RANGE, SPIKE

SIGMAS = 4.7  # the floor of most signals; Gaussian noise passes it once in 400,000 readings
RANGE_SIGMAS = 2.5  # a signal that is mostly pattern has hard edges, well inside that floor
DRIFT_SIGMAS = 5.5
LEAST_DRIFT = 1.5  # of the baseline's usual error
LEAST_JUMP = 0.5  # of the baseline's usual error; on a very smooth signal anything less is immaterial
HEAVY_EVENNESS, CLEAN_EVENNESS = 0.765, 0.785  # mean absolute over root mean square jump; 0.80 if Gaussian
BURST_READINGS = 4
OFFSET_READINGS = 32
NOISE_READINGS = 32
SETTLED_READINGS = 300
NOISE_CLIP = 3.0  # standard deviations, so that one spike is not a change in noise
NOISIER, QUIETER = 1.2, 0.8  # floors, as shares of the usual noise
STILL_THERE = 2.0  # a signal with memory scores at most this many times the reading's own error
UNEXPECTED_SIGMAS = 3.0  # a new extreme counts only as far as the baseline missed it

SHAPE_LEVELS = 8
SHAPES = SHAPE_LEVELS**3  # three readings in a row
SHAPE_MEMORY = 500  # readings over which the rate of new shapes is averaged
SHAPE_SURPRISE = 8.0  # nats: a new shape scores 1 when those had become as rare as 1 in 3,000

FIELDS = [
    ("origin", "f8"),  # the peaks of RANGE and DRIFT are relative to this, so that float32 serves
    ("mean", "f8"),
    ("slow_level", "f8"),
    ("value_variance", "f8"),
    ("variance", "f8"),  # of the error from the baseline
    ("jump_variance", "f8"),  # of the error from the one-step forecast
    ("bulk_size", "f8"),  # its mean absolute value and mean square, closely clipped
    ("bulk_variance", "f8"),
    ("burst", "f8"),
    ("burst_variance", "f8"),
    ("offset", "f8"),
    ("offset_variance", "f8"),
    ("drift_variance", "f8"),
    ("noise", "f8"),
    ("usual_noise", "f8"),
    ("lowest", "f8"),
    ("highest", "f8"),
    ("shape", "u2"),
    ("shapes_seen", "u1", (SHAPES // 8,)),
    ("shapes_width", "f4"),  # of the range that they were seen in
    ("new_shape_rate", "f4"),
    ("shape_error", "f4"),
]


@helper
def set_bars(sensor: Row, tiny: float, clean: float, centres: Array, bars: Array) -> None:
    sigma, value_sigma = math.sqrt(sensor.variance), math.sqrt(sensor.value_variance)
    centres[SPIKE] = centres[JUMP] = centres[BURST] = centres[OFFSET] = 0.0
    centres[RANGE], centres[DRIFT] = sensor.mean - sensor.origin, sensor.slow_level - sensor.origin
    centres[NOISE] = sensor.usual_noise
    floors = (
        SIGMAS * sigma,
        max(SIGMAS * math.sqrt(sensor.jump_variance), LEAST_JUMP * sigma),
        SIGMAS * math.sqrt(sensor.burst_variance),
        SIGMAS * math.sqrt(sensor.offset_variance),
        max(RANGE_SIGMAS * value_sigma, SIGMAS * min(sigma, value_sigma)),
        max(DRIFT_SIGMAS * math.sqrt(sensor.drift_variance), LEAST_DRIFT * sigma),
        NOISIER * sensor.usual_noise,
    )
    for signal in range(SIGNALS):
        floor = max(floors[signal], tiny)
        bars[2 * signal] = calibration.bar(sensor, 2 * signal, centres[signal], floor)
        if signal == NOISE:
            floor = max(floor, LEAST_JUMP * sigma / SIGMAS)
            bars[2 * signal] = max(bars[2 * signal], floor)
            floor *= QUIETER / NOISIER
        bars[2 * signal + 1] = calibration.bar(sensor, 2 * signal + 1, -centres[signal], floor)
    if sensor.strong_for or sensor.scale_count < SETTLED_READINGS:  # errors also shrink when a pattern is learned
        bars[2 * NOISE + 1] = math.inf
    # Where the noise is plainly Gaussian, high peaks are faults that recur and not a heavy tail.
    for side in range(2 * JUMP + 2):
        bars[side] -= clean * max(bars[side] - calibration.MARGIN * max(floors[side // 2], tiny), 0.0)
    if sensor.count < calibration.LEAST_READINGS:
        bars[:] = math.inf


@helper
def cleanness(sensor: Row) -> float:
    """1 if the bulk of the jumps is Gaussian, 0 if it is plainly not."""
    evenness = sensor.bulk_size / math.sqrt(sensor.bulk_variance) if sensor.bulk_variance > 0 else 0.0
    return float(min(max((evenness - HEAVY_EVENNESS) / (CLEAN_EVENNESS - HEAVY_EVENNESS), 0.0), 1.0))


@helper
def within_bars(value: float, signal: int, bars: Array) -> float:
    return float(min(max(value, -bars[2 * signal + 1]), bars[2 * signal]))


@helper
def measure(sensor: Row, value: float, error: float, jump: float, bars: Array, values: Array) -> None:
    """Update the statistics and put their signed values in `values`. Errors are over their slot's spread."""
    clipped = within_bars(error, SPIKE, bars)
    sensor.burst += (clipped - sensor.burst) / BURST_READINGS
    sensor.offset += (clipped - sensor.offset) / OFFSET_READINGS
    size = min(abs(within_bars(jump, JUMP, bars)), NOISE_CLIP * math.sqrt(sensor.jump_variance))
    sensor.noise += (size - sensor.noise) * max(1 / sensor.count, 1 / NOISE_READINGS)
    values[SPIKE] = error
    values[JUMP] = _as_far_as(jump, error)
    values[BURST] = _as_far_as(sensor.burst, error)
    values[OFFSET] = _as_far_as(sensor.offset, sensor.burst)
    values[RANGE] = value - sensor.mean
    values[DRIFT] = sensor.level + sensor.offset - sensor.slow_level
    values[NOISE] = sensor.noise - sensor.usual_noise


@helper
def strongest(sensor: Row, sigma: float, centres: Array, bars: Array, values: Array) -> tuple[int, float]:
    """Score every signal, noting its peak. Return the first that fires, else the strongest; and the top score."""
    best, best_score = SPIKE, 0.0
    for signal in range(SIGNALS):
        value = values[signal]
        score = abs(value) / bars[2 * signal + (value < 0)]
        calibration.note(sensor, 2 * signal, centres[signal] + value, score > 1 and value > 0)
        calibration.note(sensor, 2 * signal + 1, -centres[signal] - value, score > 1 and value < 0)
        if signal == RANGE:
            score = min(score, math.copysign(1.0, value) * values[SPIKE] / sigma / UNEXPECTED_SIGMAS)
        if score > best_score and best_score < 1:
            best = signal
        best_score = max(best_score, score)
    return best, best_score


@helper
def shape_score(sensor: Row, value: float, jump_sigmas: float, bars: Array) -> float:
    """The surprise of these three readings' coarse shape if it has never been seen, else 0."""
    clipped = sensor.mean + within_bars(value - sensor.mean, RANGE, bars)
    sensor.lowest, sensor.highest = min(sensor.lowest, clipped), max(sensor.highest, clipped)
    width = sensor.highest - sensor.lowest
    if width > 2 * sensor.shapes_width:  # the levels now mean something else
        sensor.shapes_seen[:] = 0
        sensor.shapes_width, sensor.new_shape_rate = width, 1.0 / SHAPE_LEVELS
    level = min(int((clipped - sensor.lowest) / width * SHAPE_LEVELS), SHAPE_LEVELS - 1) if width > 0 else 0
    sensor.shape = (sensor.shape * SHAPE_LEVELS + level) % SHAPES
    sensor.shape_error += (min(jump_sigmas * jump_sigmas, 4 * SIGMAS**2) - sensor.shape_error) / 2
    byte, bit = sensor.shape // 8, 1 << sensor.shape % 8
    new, score = not sensor.shapes_seen[byte] & bit, 0.0
    if new:
        sensor.shapes_seen[byte] |= bit
        surprise = -math.log(max(sensor.new_shape_rate, 1e-30)) / SHAPE_SURPRISE
        score = min(surprise, math.sqrt(2 * sensor.shape_error) / SIGMAS) if sensor.count > SHAPE_MEMORY else 0.0
    sensor.new_shape_rate += (new - sensor.new_shape_rate) * max(1 / sensor.count, 1 / SHAPE_MEMORY)
    return score


@helper
def _as_far_as(value: float, present: float) -> float:
    """A signal with memory ends as soon as the present reading is back to normal."""
    return math.copysign(min(abs(value), STILL_THERE * abs(present)), value) if value * present > 0 else 0.0
