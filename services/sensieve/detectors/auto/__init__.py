"""`auto`: a seasonal baseline, eight signals of departure from it, and bars set by each sensor's own history."""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import AHEAD, fetch_soon, helper, kernel, on_stack, rank_in, small_first
from sensieve.core.times import DAY, EPOCH_HOUR_OF_WEEK, HOUR, HOURS_IN_WEEK
from sensieve.detectors.auto import baseline, calibration, cycle, scales, shifts, signals
from sensieve.detectors.auto.calibration import BLOCK, SIDES, SIGNALS
from sensieve.detectors.base import BatchDetector, least_scale
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.scored import LARGEST_SCORE
from sensieve.protocol.signals import BURST, DRIFT, IS_DEPARTURE, JUMP, NOISE, OFFSET, RANGE, SHAPE, SPIKE

LEVEL_TIME, LEVEL_READINGS = 20 * HOUR, 20  # its memory: the longer of the two
HISTORY_READINGS = 4000  # with `memory`: of the range, and the half-life of peaks
RESOLUTION = 0.002  # of the whole signal's deviation; on a noiseless pattern a smaller error is immaterial
WILD_RANGES = 1000
UNLEARNED = 6  # the first readings only show the range, by which the next are clipped
CADENCE_READINGS = 16  # after these the cadence is known well enough to lay out the day

OWN_FIELDS = [
    ("count", "i8"),
    ("scale_count", "i8"),
    ("cadence", "f4"),  # that the cycle was laid out for
    ("extremes", "f8", (2, 4)),  # of the first readings: the lowest, negated, and the highest
    ("off", "?"),  # it has shifted to one unchanging value, from this time
    ("off_since", "i8"),
    ("last_error", "f8"),
    ("carry_fit", "f8", (2,)),  # of each error on the one before
    ("hour_jumps", "f4", (24,)),  # the variance of jumps in each hour of the day over the sensor's, less 1
]

STATE, SMALL = small_first(
    OWN_FIELDS + baseline.FIELDS + signals.FIELDS + shifts.FIELDS + cycle.FIELDS + calibration.FIELDS
)
CYCLE_AT, SPREADS_AT, WEEK_AT, BINS_AT = (int(STATE.fields[name][1]) for name in ("cycle", "spreads", "week", "bins"))  # type: ignore[index]


class Auto(BatchDetector):
    name = "auto"
    default_warmup = 100
    least_warmup = calibration.LEAST_READINGS + UNLEARNED
    default_sigmas = signals.SIGMAS
    default_memory = "14d"
    finds_meters = True
    seasonal = True
    state = STATE

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        hours = float(state["period"] or DAY) / HOUR
        return {"level": float(state["level"]), "deviation": math.sqrt(state["variance"]), "cycle_hours": hours}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        _score(states, slots, readings, chosen, self.sigmas / signals.SIGMAS, self.memory)


@kernel
def _score(states: Array, slots: Array, readings: Array, chosen: Array, strictness: float, memory: float) -> None:
    spare = np.empty(1, states.dtype)
    for done in range(len(chosen)):
        if done + 2 * AHEAD < len(chosen):
            fetch_soon(states, slots[chosen[done + 2 * AHEAD]], 0, SMALL)
            _fetch_cells(states, slots[chosen[done + AHEAD]])
        i = chosen[done]
        sensor, reading = states[slots[i]], readings[i]
        if reading.probe:  # a frozen reading, on a copy
            spare[0], reading.frozen = sensor, True
            sensor = spare[0]
        value = reading.value
        if sensor.count < calibration.LEAST_READINGS:
            value = _tame_early(sensor, reading)
            if math.isnan(value) and not reading.warm:
                continue
            value = sensor.level if math.isnan(value) else value
        _lay_out(sensor, reading)
        _step(sensor, reading, value, strictness, memory)


@helper
def _fetch_cells(states: Array, slot: int) -> None:
    """Those of its tables that its next reading is likely to need."""
    sensor = states[slot]
    fetch_soon(states, slot, CYCLE_AT + 4 * sensor.slot - 8, 24)
    fetch_soon(states, slot, SPREADS_AT + sensor.slot, 1)
    fetch_soon(states, slot, WEEK_AT + 4 * ((sensor.hour + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK), 1)
    fetch_soon(states, slot, BINS_AT + sensor.bins_full, 1)


@helper
def _tame_early(sensor: Row, reading: Row) -> float:
    """Before there are bars: clip to the range without the extremes, and give NaN for what is wildly beyond it."""
    value, lowest, highest = reading.value, sensor.extremes[0], sensor.extremes[1]
    if sensor.scale_count == 0 and sensor.count == 0:
        sensor.extremes[:] = -math.inf
    rank_in(lowest, -value)
    rank_in(highest, value)
    low, high = -lowest[-1], highest[-1]
    if sensor.count and high > low and not abs(value - low) < WILD_RANGES * (high - low):
        return math.nan
    if sensor.count and (high == low or highest[1] + lowest[1] < WILD_RANGES * (high - low)):
        low, high = -lowest[1], highest[1]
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
    outgrown = changed and not sensor.period and baseline.day_slots(cadence) != sensor.slots
    if outgrown or baseline.period_has_failed(sensor, reading.time):
        baseline.begin_cycle(sensor, reading.time, cadence, 0.0)


@helper
def _step(sensor: Row, reading: Row, value: float, strictness: float, memory: float) -> None:
    centres, bars, values = on_stack(SIGNALS, np.float64), on_stack(SIDES, np.float64), on_stack(SIGNALS, np.float64)

    # What was expected, from the past alone.
    clean = signals.cleanness(sensor)
    cycle_value, slope = baseline.locate(sensor, reading.time, reading.local, reading.cadence)
    parts = baseline.weighted(sensor, cycle_value)
    pattern = parts[0] + parts[1]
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
    signals.set_bars(sensor, signals.SIGMAS * tiny, clean, centres, bars)
    if reading.warm:
        reading.usual, reading.scale = usual, sigma * spread
        _describe_band(reading, sensor.mean, carried, spread, jump_spread, strictness, bars)
    error = value - usual
    switched_off = sensor.off and reading.since == sensor.off_since
    if switched_off and reading.warm:
        reading.usual = reading.expected = value
        reading.lower, reading.upper = value - signals.SIGMAS * sigma, value + signals.SIGMAS * sigma
        sensor.way_back_until += int(reading.gap)
    if reading.frozen or switched_off:
        reading.score = 0.0 if reading.warm else math.nan
        _pause(sensor)
        return

    # How far the reading departs from it.
    sensor.count += 1
    back = shifts.go_back(sensor, reading.time, error, signals.SIGMAS * sigma * spread)
    if back:
        signals.set_bars(sensor, signals.SIGMAS * tiny, clean, centres, bars)
        error, carried = error - back, 0.0
        reading.usual += back
    jump = error - carried
    signals.measure(sensor, value, error / spread, jump / jump_spread, bars, values)
    signal, score = signals.strongest(sensor, sigma, centres, bars, values)
    shape = signals.shape_score(sensor, value, jump / max(slot_variance / 3, 1.0) / jump_sigma, bars)
    if shape > score:
        signal, score = SHAPE if score < 1 else signal, shape
    if score < 1 and shifts.goes_on(sensor, error, signals.SIGMAS):
        signal, score = BURST, 1.0
    if reading.warm:
        reading.signal, reading.score = signal, min(score / strictness, LARGEST_SCORE)
        reading.drift = values[DRIFT] / bars[2 * DRIFT + (values[DRIFT] < 0)] / strictness
        reading.deviation = values[signal] if signal in (OFFSET, DRIFT, NOISE) else error

    if reading.odd_repeat and score >= 1 and sensor.run == 0:  # it is stuck, and not yet known to be
        _pause(sensor)
        return
    step = shifts.follow(sensor, reading.time, error, sigma, score >= 1 and IS_DEPARTURE[signal])
    if step:
        shifts.accept(sensor, reading.time, step)
        sensor.off, sensor.off_since = reading.since <= sensor.run_began + shifts.BRIEF * reading.cadence, reading.since
        reading.event, reading.deviation = SHIFTED, step
        return

    # What to learn from it.
    gap = min(reading.gap, 2 * reading.cadence)
    history_rate = min(gap / memory, 1 / HISTORY_READINGS)
    clipped = scales.clip(sensor, error, SPIKE, sigma, spread, clean, bars)
    # A lasting change in the first cycles is no glitch, but the cycle's own shape.
    lasting = sensor.run > shifts.BRIEF and not baseline.is_settled(sensor, reading.time)
    known = lasting or scales.is_known(sensor, value, centres[RANGE], bars)
    baseline.learn(sensor, reading.time, gap, cycle_value, parts, pattern + error, pattern + clipped, known)
    clipped_jump = scales.clip(sensor, jump, JUMP, jump_sigma, jump_spread, clean, bars)
    scales.learn(sensor, reading.time, value, clipped, clipped_jump, gap, history_rate, bars)
    if sensor.run <= shifts.BRIEF:
        baseline.note_error(
            sensor, clipped**2 / max(sensor.variance, tiny * tiny), score >= 1 and signal in (SPIKE, JUMP)
        )
        excess = clipped_jump**2 / max(sensor.jump_variance, tiny * tiny) - 1
        sensor.hour_jumps[hour] += baseline.SPREAD_RATE * min(gap / HOUR, 1.0) * (excess - sensor.hour_jumps[hour])
        sensor.level += max(1 / sensor.count, min(gap / LEVEL_TIME, 1 / LEVEL_READINGS)) * clipped
    if sensor.count % BLOCK == 0 and (sensor.run <= shifts.BRIEF or shifts.are_a_habit(sensor)):
        scales.end_block(sensor, reading.time, history_rate, centres)
    sensor.last_error = clipped
    _follow_period(sensor, reading, error, clipped, slope, sigma)


@helper
def _pause(sensor: Row) -> None:
    """Learn nothing, and let no running mean carry the pause into the readings after it."""
    sensor.last_error = sensor.burst = sensor.offset = 0.0
    sensor.noise, sensor.run = sensor.usual_noise, 0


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
def _follow_period(sensor: Row, reading: Row, error: float, clipped: float, slope: float, sigma: float) -> None:
    if sensor.period:
        baseline.keep_in_step(sensor, reading.time, clipped, slope, sigma, reading.cadence)
        return
    steps = round(min(max(reading.gap / reading.cadence, 1.0), 1e6))
    period = cycle.search(sensor, min(max(error / sigma, -16.0), 16.0), steps) * reading.cadence
    if period and not baseline.follows_calendar(period) and baseline.cycle_is_weak(sensor):
        baseline.begin_cycle(sensor, reading.time, reading.cadence, period)
