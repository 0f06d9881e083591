"""Learns how large each signal usually is, from errors that are clipped unless errors of that size are common."""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY
from sensieve.detectors.auto import baseline, calibration, signals
from sensieve.detectors.auto.calibration import BLOCK, SIGNALS
from sensieve.protocol.signals import BURST, DRIFT, JUMP, NOISE, OFFSET, RANGE, SPIKE

SCALE_TIME, SCALE_READINGS = 2 * DAY, 500  # their memory: the longer of the two
GLITCH_BARS = 10  # a value further out was a glitch, even the second time
YOUTH = 4  # a young sensor's scale weighs a reading by its age cubed, to shed the errors of its first days
CLIP_SIGMAS = 4.0  # one wild value must not widen the band


@helper
def clip(sensor: Row, error: float, signal: int, sigma: float, spread: float, clean: float, bars: Array) -> float:
    if sensor.count <= calibration.LEAST_READINGS:
        return error
    side = 2 * signal + (error < 0)
    limit = spread * max(CLIP_SIGMAS * sigma, min(sensor.peaks[side, 2], bars[side]) * (1 - clean))
    return float(min(max(error, -limit), limit))


@helper
def is_known(sensor: Row, value: float, centre: float, bars: Array) -> bool:
    """Whether the sensor has been about this far from its mean before."""
    distance = value - sensor.mean
    reach = sensor.peaks[2 * RANGE, 0] - centre if distance > 0 else sensor.peaks[2 * RANGE + 1, 0] + centre
    reach = min(reach, GLITCH_BARS * bars[2 * RANGE + (distance < 0)])
    return bool(sensor.count <= calibration.LEAST_READINGS or abs(distance) <= calibration.MARGIN * reach)


@helper
def learn(
    sensor: Row, time: int, value: float, error: float, jump: float, gap: float, history_rate: float, bars: Array
) -> None:
    if baseline.has_improved(sensor):  # what was unexplained so far says nothing of the errors to come
        sensor.scale_count = BLOCK
        sensor.slow_level = sensor.level
        for signal in (SPIKE, JUMP, BURST, OFFSET, DRIFT, NOISE):
            calibration.forget(sensor, signal)
    sensor.scale_count += 1
    young = YOUTH / (sensor.scale_count + YOUTH - 1)
    rate = max(young, min(gap / SCALE_TIME, 1 / SCALE_READINGS))
    sensor.variance += rate * (error * error - sensor.variance)
    sensor.jump_variance += rate * (jump * jump - sensor.jump_variance)
    bulk = min(abs(jump), signals.NOISE_CLIP * math.sqrt(sensor.jump_variance))
    sensor.bulk_size += rate * (bulk - sensor.bulk_size)
    sensor.bulk_variance += rate * (bulk * bulk - sensor.bulk_variance)
    limit = CLIP_SIGMAS**2 if sensor.count > 2 * calibration.LEAST_READINGS else math.inf
    sensor.burst_variance += rate * (_square(sensor.burst, sensor.burst_variance, limit) - sensor.burst_variance)
    sensor.offset_variance += rate * (_square(sensor.offset, sensor.offset_variance, limit) - sensor.offset_variance)
    # The mean of 32 readings has been seen too few times for its variance to be trusted below that of noise.
    sensor.offset_variance = max(sensor.offset_variance, sensor.jump_variance / (2 * signals.OFFSET_READINGS))
    sensor.carry_fit[0] += rate * (error * sensor.last_error - sensor.carry_fit[0])
    sensor.carry_fit[1] += rate * (sensor.last_error**2 - sensor.carry_fit[1])
    sensor.usual_noise += max(young, history_rate) * (sensor.noise - sensor.usual_noise)

    rate = max(1 / sensor.count, history_rate)
    distance = signals.within_bars(value - sensor.mean, RANGE, bars)
    sensor.mean += rate * distance
    sensor.value_variance += rate * (distance * distance * (1 - rate) - sensor.value_variance)
    settled = baseline.is_settled(sensor, time)  # until then the level wanders with the unlearned cycle
    rate = max(1 / sensor.scale_count, history_rate) if settled else 1.0
    sensor.slow_level += rate * (sensor.level - sensor.slow_level)
    # Clipped closely, or a drift would widen its own band as fast as it grew.
    limit = max(4 * sensor.drift_variance, sensor.variance / signals.SIGMAS**2)
    drift = sensor.level + sensor.offset - sensor.slow_level
    sensor.drift_variance += rate * settled * (min(drift * drift, limit) - sensor.drift_variance)


@helper
def _square(value: float, variance: float, limit: float) -> float:
    return min(value * value, limit * variance) if variance > 0 else value * value


@helper
def end_block(sensor: Row, time: int, history_rate: float, centres: Array) -> None:
    fading = min(BLOCK * math.log(2) * history_rate, 0.5)
    for signal in range(SIGNALS):
        ends = calibration.block_ends(sensor, time, DAY if signal == DRIFT else calibration.BLOCK_TIME)
        calibration.end_block(sensor, 2 * signal, centres[signal], fading, ends)
        if signal == NOISE:  # it falls slowly, and must not meet its own peaks on the way
            ends = sensor.count % (2 * calibration.LONGEST_BLOCK) == 0
        calibration.end_block(sensor, 2 * signal + 1, -centres[signal], fading, ends)
    sensor.block_held, sensor.block_time = 0, time
