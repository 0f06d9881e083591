"""`auto`: a seasonal baseline, eight signals of departure from it, and bars set by each sensor's own history."""

import math

import numpy as np

from sensieve.candidates import BURST, DRIFT, JUMP, NOISE, OFFSET, RANGE, SHAPE, SHIFTED, SPIKE
from sensieve.compiled import Array, Row, helper, kernel
from sensieve.detectors.auto import baseline, calibration, cycle, shifts, signals
from sensieve.detectors.auto.calibration import BLOCK, SIGNALS
from sensieve.detectors.base import LARGEST_SCORE, Detector, least_scale
from sensieve.times import DAY, HOUR

# Each memory is a time, but never fewer than a number of readings.
LEVEL_TIME, LEVEL_READINGS = 20 * HOUR, 20
SCALE_TIME, SCALE_READINGS = 2 * DAY, 500
HISTORY_READINGS = 4000  # with `memory`: of the range, and the half-life of peaks
RESOLUTION = 0.002  # of the whole signal's deviation; on a noiseless pattern a smaller error is immaterial
YOUTH = 4  # a young sensor's scale weighs a reading by its age cubed, to shed the errors of its first days
CLIP_SIGMAS = 4.0  # one wild value must not widen the band
UNLEARNED = 4  # the first readings only show the range, by which the next are clipped
CADENCE_READINGS = 16  # after these the cadence is known well enough to lay out the day

OWN_FIELDS = [
    ("count", "i8"),
    ("scale_count", "i8"),
    ("cadence", "f4"),  # that the cycle was laid out for
    ("extremes", "f8", (4,)),  # the two lowest and the two highest of the first readings
    ("last_error", "f8"),
    ("carry_fit", "f8", (2,)),  # of each error on the one before
    ("hour_jumps", "f4", (24,)),  # the variance of jumps in each hour of the day over the sensor's, less 1
]


class Auto(Detector):
    name = "auto"
    default_warmup = 100
    least_warmup = calibration.LEAST_READINGS + UNLEARNED
    default_sigmas = signals.SIGMAS
    default_memory = "14d"
    finds_meters = True
    seasonal = True
    state = np.dtype(OWN_FIELDS + baseline.FIELDS + signals.FIELDS + shifts.FIELDS + cycle.FIELDS + calibration.FIELDS)

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        hours = float(state["period"] or DAY) / HOUR
        return {"level": float(state["level"]), "deviation": math.sqrt(state["variance"]), "cycle_hours": hours}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        _score(states, slots, readings, chosen, self.sigmas / signals.SIGMAS, self.memory)


@kernel
def _score(states: Array, slots: Array, readings: Array, chosen: Array, strictness: float, memory: float) -> None:
    centres, bars, values = np.zeros(SIGNALS), np.empty(2 * SIGNALS), np.empty(SIGNALS)
    for i in chosen:
        sensor, reading = states[slots[i]], readings[i]
        value = reading.value
        if sensor.count < calibration.LEAST_READINGS:
            value = _tame_early(sensor, reading)
            if math.isnan(value):
                continue
        _lay_out(sensor, reading)
        _step(sensor, reading, value, strictness, memory, centres, bars, values)


@helper
def _tame_early(sensor: Row, reading: Row) -> float:
    """Before there are bars, clip to the range that leaves out the lowest and the highest value so far."""
    value, extremes = reading.value, sensor.extremes
    if sensor.scale_count == 0 and sensor.count == 0:
        extremes[0] = extremes[1] = math.inf
        extremes[2] = extremes[3] = -math.inf
    extremes[1], extremes[0] = min(extremes[1], max(extremes[0], value)), min(extremes[0], value)
    extremes[2], extremes[3] = max(extremes[2], min(extremes[3], value)), max(extremes[3], value)
    low, high = extremes[1], extremes[2]
    if sensor.count == 0:
        sensor.scale_count += 1
        if sensor.scale_count <= UNLEARNED:
            return math.nan
        sensor.origin = sensor.level = sensor.slow_level = (low + high) / 2
        sensor.mean = sensor.lowest = sensor.highest = (low + high) / 2
        sensor.scale_count, sensor.week_began = 0, reading.time
        for signal in range(SIGNALS):
            calibration.forget(sensor, signal)
    return float(min(max(value, low - 3 * (high - low)), high + 3 * (high - low)))


@helper
def _lay_out(sensor: Row, reading: Row) -> None:
    """Begin the day's table; and again if the cadence has changed for good, or a period has failed."""
    cadence = reading.cadence
    tolerance = 1.5 if sensor.count <= CADENCE_READINGS else 4.0
    changed = not sensor.cadence / tolerance <= cadence <= sensor.cadence * tolerance
    if changed:
        sensor.cadence = cadence
    if (changed and not sensor.period and baseline.day_slots(cadence) != sensor.slots) or baseline.period_has_failed(
        sensor, reading.time
    ):
        baseline.begin_cycle(sensor, reading.time, cadence, 0.0)


@helper
def _step(
    sensor: Row,
    reading: Row,
    value: float,
    strictness: float,
    memory: float,
    centres: Array,
    bars: Array,
    values: Array,
) -> None:
    # What was expected, from the past alone.
    cycle_value, slope = baseline.locate(sensor, reading.time, reading.local, reading.cadence)
    pattern = baseline.weight(sensor.cycle_fit, 1.0) * cycle_value
    pattern += baseline.weight(sensor.week_fit, 0.0) * sensor.beyond_cycle
    usual = sensor.level + pattern
    carry = baseline.weight(sensor.carry_fit, 0.0)
    steps = max(reading.gap / reading.cadence, 1.0)
    carried = carry * sensor.last_error if steps < 2 else carry**steps * sensor.last_error
    tiny = max(least_scale(sensor.level), RESOLUTION * math.sqrt(sensor.value_variance))
    sigma, jump_sigma = max(math.sqrt(sensor.variance), tiny), max(math.sqrt(sensor.jump_variance), tiny)
    hour = reading.local // HOUR % 24
    slot_variance = baseline.slot_variance(sensor)
    spread = math.sqrt(slot_variance)
    jump_spread = math.sqrt(max(1 + (1 - baseline.SHARED_SPREAD) * sensor.hour_jumps[hour], slot_variance / 2))
    jump_spread *= math.sqrt(1 + carry * carry * (steps - 1))  # a wandering signal goes further in a longer gap
    signals.set_bars(sensor, signals.SIGMAS * tiny, centres, bars)
    if reading.warm:
        reading.usual, reading.scale = usual, sigma * spread
        _describe_band(reading, sensor.mean, carried, spread, jump_spread, strictness, bars)
    error = value - usual
    if reading.frozen:
        reading.score = 0.0 if reading.warm else math.nan
        sensor.last_error, sensor.run = 0.0, 0
        return

    # How far the reading departs from it.
    sensor.count += 1
    jump = error - carried
    signals.measure(sensor, value, error / spread, jump / jump_spread, bars, values)
    signal, score = signals.strongest(sensor, sigma, centres, bars, values)
    shape = signals.shape_score(sensor, value, jump / slot_variance / jump_sigma, bars)
    if shape > score:
        signal, score = SHAPE if score < 1 else signal, shape
    if reading.warm:
        reading.signal, reading.score = signal, min(score / strictness, LARGEST_SCORE)
        reading.drift = values[DRIFT] / bars[2 * DRIFT + (values[DRIFT] < 0)] / strictness
        reading.deviation = values[signal] if signal in (OFFSET, DRIFT, NOISE) else error

    step = shifts.follow(sensor, reading.time, error, sigma, score >= 1 and signal <= RANGE)
    if step:
        shifts.accept(sensor, step)
        reading.event, reading.deviation = SHIFTED, step
        return

    # Learning, from errors that are clipped unless errors of that size are common.
    gap = min(reading.gap, 2 * reading.cadence)
    history_rate = min(gap / memory, 1 / HISTORY_READINGS)
    clipped = _clip(sensor, error, SPIKE, sigma, spread, bars)
    known = sensor.run > shifts.BRIEF or _is_known(sensor, value, centres[RANGE])
    baseline.learn(sensor, reading.time, gap, cycle_value, pattern + error, pattern + clipped, known)
    clipped_jump = _clip(sensor, jump, JUMP, jump_sigma, jump_spread, bars)
    _learn_scales(sensor, reading.time, value, clipped, clipped_jump, gap, history_rate, bars)
    if sensor.run <= shifts.BRIEF:
        baseline.note_error(sensor, clipped**2 / max(sensor.variance, tiny * tiny), score >= 1 and signal <= JUMP)
        excess = clipped_jump**2 / max(sensor.jump_variance, tiny * tiny) - 1
        sensor.hour_jumps[hour] += baseline.SPREAD_RATE * min(gap / HOUR, 1.0) * (excess - sensor.hour_jumps[hour])
        sensor.level += max(1 / sensor.count, min(gap / LEVEL_TIME, 1 / LEVEL_READINGS)) * clipped
    if sensor.count % BLOCK == 0 and (sensor.run <= shifts.BRIEF or shifts.are_a_habit(sensor)):
        _end_block(sensor, reading.time, history_rate, centres)
    sensor.last_error = clipped
    _follow_period(sensor, reading, error, clipped, slope, sigma)


@helper
def _describe_band(
    reading: Row, mean: float, carried: float, spread: float, jump_spread: float, strictness: float, bars: Array
) -> None:
    """The band holds the values that would score under 1 as a spike, as a jump and against the range."""
    for sign in (1, -1):
        side = int(sign < 0)
        spike = bars[2 * SPIKE + side] * strictness * spread
        jump = bars[2 * JUMP + side] * strictness
        jump = max(sign * carried + jump * jump_spread, jump * spread / signals.STILL_THERE)
        beyond = sign * (mean - reading.usual) + bars[2 * RANGE + side] * strictness
        reach = min(spike, jump, max(beyond, signals.UNEXPECTED_SIGMAS * strictness * reading.scale))
        if sign > 0:
            reading.upper = reading.usual + reach
        else:
            reading.lower = reading.usual - reach
    reading.expected = min(max(reading.usual + carried, reading.lower), reading.upper)


@helper
def _clip(sensor: Row, error: float, signal: int, sigma: float, spread: float, bars: Array) -> float:
    if sensor.count <= calibration.LEAST_READINGS:
        return error
    side = 2 * signal + (error < 0)
    limit = spread * max(CLIP_SIGMAS * sigma, min(sensor.peaks[side, 2], bars[side]))
    return float(min(max(error, -limit), limit))


@helper
def _is_known(sensor: Row, value: float, centre: float) -> bool:
    """Whether the sensor has been about this far from its mean before."""
    distance = value - sensor.mean
    reach = sensor.peaks[2 * RANGE, 0] - centre if distance > 0 else sensor.peaks[2 * RANGE + 1, 0] + centre
    return bool(sensor.count <= calibration.LEAST_READINGS or abs(distance) <= calibration.MARGIN * reach)


@helper
def _learn_scales(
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
    sensor.jump_size += rate * (abs(jump) - sensor.jump_size)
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
def _end_block(sensor: Row, time: int, history_rate: float, centres: Array) -> None:
    fading = min(BLOCK * math.log(2) * history_rate, 0.5)
    for signal in range(SIGNALS):
        ends = calibration.block_ends(sensor, time, DAY if signal == DRIFT else calibration.BLOCK_TIME)
        calibration.end_block(sensor, 2 * signal, centres[signal], fading, ends)
        if signal == NOISE:  # it falls slowly, and must not meet its own peaks on the way
            ends = sensor.count % (2 * calibration.LONGEST_BLOCK) == 0
        calibration.end_block(sensor, 2 * signal + 1, -centres[signal], fading, ends)
    sensor.block_held, sensor.block_time = 0, time


@helper
def _follow_period(sensor: Row, reading: Row, error: float, clipped: float, slope: float, sigma: float) -> None:
    if sensor.period:
        baseline.keep_in_step(sensor, reading.time, clipped, slope, sigma, reading.cadence)
        return
    steps = round(min(max(reading.gap / reading.cadence, 1.0), 1e6))
    period = cycle.search(sensor, min(max(error / sigma, -16.0), 16.0), steps) * reading.cadence
    if period and not baseline.follows_calendar(period) and baseline.cycle_is_weak(sensor):
        baseline.begin_cycle(sensor, reading.time, reading.cadence, period)
