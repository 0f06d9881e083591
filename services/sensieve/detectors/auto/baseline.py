"""What a sensor usually reads: a level, a cycle and a week, each weighted by how well it has predicted.

The cycle is the local day, unless a period that follows no calendar explains more. It is a table of slots,
each with a mean and a spread. The week is hourly, and adds only what the cycle lacks.

Both tables learn one mean per visit, so their memory is in cycles whatever the cadence.
"""

import math

import numpy as np

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, EPOCH_HOUR_OF_WEEK, HOUR, HOURS_IN_WEEK, WEEK

SLOTS = 288
DAY_SLOTS = (288, 144, 96, 48, 24, 12, 6, 3)  # the finest that the cadence fills is used
CYCLE_RATE = 0.1  # per visit
WEEK_RATE = 0.2
SPREAD_RATE = 0.1
WEIGHT_TIME, WEIGHT_READINGS = 4 * DAY, 1000  # memories: the longer of the two
ERROR_CYCLES, ERROR_READINGS = 1 / 3, 100
YOUNG_VISITS = 3  # until then a table takes any value that is within the sensor's range unclipped
SHARED_SPREAD = 0.3  # of the whole sensor's variance, below which no slot's goes
PEAK_SIGMAS = 3.0  # a slot's spread covers its peak, so that a daily spike narrower than the slot is normal
STRONG = 10.0  # a table is strong when the squared error would be this many times larger without it
BETTER = 3.0  # a further fall of the squared error by this factor counts as learning something new
STRONG_READINGS = 24
RAMP_SIGMAS = 3.0
TRIAL_CYCLES = 8  # a period that has not proved useful by then gives way to the day again
WHOLE_READINGS = 0.12  # a period this close to a whole number of readings is taken to be that

# A slot's spread byte is 0 until its first visit. Bit 0 says that its last visit was anomalous,
# and the rest is the logarithm of its variance over the sensor's.
UNIT_CODE, CODES_PER_DOUBLING = 32, 5
VARIANCES = 2.0 ** ((np.arange(128) - UNIT_CODE) / CODES_PER_DOUBLING)
GOLDEN_RATIO = 0.6180339887  # dithers the rounding to a code, so that small updates add up

FIELDS = [
    ("level", "f8"),
    ("anchor", "f8"),  # early visits are measured from here, since the level itself wanders until the tables are filled
    ("cycle", "f4", (SLOTS,)),
    ("spreads", "u1", (SLOTS,)),
    ("week", "f4", (HOURS_IN_WEEK,)),  # 0 until its first visit
    ("slots", "i2"),
    ("period", "f8"),  # 0 for the local day
    ("phase", "f8"),  # the event time at which a cycle of that period began
    ("cycle_began", "i8"),
    ("week_began", "i8"),
    ("filled", "?"),  # the first cycle is over
    ("proved", "u1"),  # 1 once the cycle has been strong, 2 once the week has
    ("proved_error", "f4"),
    ("strong_for", "u1"),
    ("slot", "i2"),
    ("slot_number", "i8"),  # counts on across cycles
    ("slot_before", "f4"),
    ("slot_count", "i4"),
    ("slot_anomalous", "?"),
    ("slot_sum", "f4"),
    ("slot_raw_sum", "f8"),
    ("slot_high", "f4"),
    ("slot_low", "f4"),
    ("slot_squares", "f4"),
    ("slot_peak", "f4"),
    ("hour", "i8"),
    ("hour_count", "i4"),
    ("hour_sum", "f4"),
    ("hour_raw_sum", "f8"),
    ("hour_anomalous", "i4"),  # readings
    ("week_strikes", "u1", (HOURS_IN_WEEK // 8,)),  # a bit for each hour whose last visit was anomalous
    ("hour_week", "f4"),  # this hour's value in the week, and its mean in the cycle
    ("hour_cycle", "f4"),
    ("detail_gain", "f4"),
    ("beyond_cycle", "f4"),  # what the week adds for the present reading
    ("cycle_fit", "f8", (2,)),  # mean product with the truth, and mean square
    ("week_fit", "f8", (2,)),
    ("errors", "f8", (3,)),  # mean squares: as predicted, without the cycle, without the week
    ("lag_fit", "f8", (2,)),  # of the error on the cycle's slope: how far the cycle runs ahead
    ("leading", "i1"),
]


@helper
def begin_cycle(sensor: Row, time: int, cadence: float, period: float) -> None:
    """Empty the cycle's table for a new period, or for the day if that is 0."""
    sensor.cycle[:] = 0.0
    sensor.spreads[:] = 0
    sensor.cycle_fit[:] = 0.0
    sensor.lag_fit[:] = 0.0
    sensor.errors[:] = 0.0
    sensor.filled, sensor.proved, sensor.slot_count = False, 0, 0
    sensor.cycle_began, sensor.anchor, sensor.period = time, sensor.level, period
    if period:
        readings = period / cadence
        if abs(readings - round(readings)) < WHOLE_READINGS * max(1.0, readings / 50):
            sensor.period = round(readings) * cadence
        sensor.slots = min(round(readings), SLOTS)
        sensor.phase = time - sensor.period / sensor.slots / 2
    else:
        sensor.slots = day_slots(cadence)


@helper
def day_slots(cadence: float) -> int:
    for slots in DAY_SLOTS:
        if DAY / slots >= 0.9 * cadence:
            return slots
    return 1


@helper
def follows_calendar(period: float) -> bool:
    days = period / DAY
    return round(days) >= 1 and abs(days / round(days) - 1) < 0.02


@helper
def weight(fit: Row, unknown: float) -> float:
    return float(min(max(fit[0] / fit[1], 0.0), 1.0)) if fit[1] > 0 else unknown


@helper
def weighted(sensor: Row, cycle: float) -> tuple[float, float]:
    """What the cycle and the week add to the level."""
    return weight(sensor.cycle_fit, 1.0) * cycle, weight(sensor.week_fit, 0.0) * sensor.beyond_cycle


@helper
def locate(sensor: Row, time: int, local: int, cadence: float) -> tuple[float, float]:
    """Move to a reading's slot and hour, learning those just left. Return the cycle there, and its slope."""
    within = 0.5
    if sensor.period:
        place = (time - sensor.phase) / sensor.period * sensor.slots
        number = math.floor(place)
        within = place - number
    else:
        number = local // (DAY // sensor.slots)
    if number != sensor.slot_number or sensor.slot_count == 0:
        slot = number % sensor.slots
        sensor.slot_before = sensor.cycle[(slot or sensor.slots) - 1]
        if sensor.slot_count:
            _learn_slot(sensor, time)
        sensor.slot_number, sensor.slot = number, slot
        sensor.slot_count, sensor.slot_anomalous = 0, False
        sensor.slot_sum = sensor.slot_raw_sum = sensor.slot_squares = sensor.slot_peak = 0.0
        sensor.slot_high, sensor.slot_low = -math.inf, math.inf
    filling = not sensor.filled and time - sensor.cycle_began >= (sensor.period or DAY) - cadence / 2
    if filling:
        _centre(sensor)
    if local // HOUR != sensor.hour or filling:
        _begin_hour(sensor, time, local // HOUR)

    slot, slope = sensor.slot, 0.0
    detail = sensor.cycle[slot] - sensor.hour_cycle
    sensor.beyond_cycle = sensor.hour_week - sensor.hour_cycle + sensor.detail_gain * detail
    if sensor.period and sensor.filled:
        # The slot before has just learned this cycle's error, which must not leak into the slope.
        slope = (sensor.cycle[(slot + 1) % sensor.slots] - sensor.slot_before) / 2
    return (sensor.cycle[slot] + slope * (within - 0.5) if sensor.filled else 0.0), slope


@helper
def slot_variance(sensor: Row) -> float:
    """The present slot's variance over the whole sensor's."""
    code = sensor.spreads[sensor.slot] >> 1
    ratio = VARIANCES[code] if code else 1.0
    return float(max(ratio, SHARED_SPREAD + (1 - SHARED_SPREAD) * ratio))


@helper
def learn(
    sensor: Row,
    time: int,
    gap: float,
    cycle: float,
    parts: tuple[float, float],
    whole: float,
    clipped: float,
    known: bool,
) -> None:
    """Learn a reading's distance from the level. `whole` is trusted only if the value is a `known` one."""
    week, rate = sensor.beyond_cycle, min(gap / WEIGHT_TIME, 1 / WEIGHT_READINGS)
    trusted = whole if known else clipped
    cycle_part, week_part = parts
    if sensor.filled:
        _fit(sensor.cycle_fit, cycle, trusted - week_part, rate)
        _fit(sensor.week_fit, week, trusted - cycle_part, rate)
        young = time - sensor.cycle_began < YOUNG_VISITS * (sensor.period or DAY)
        sensor.slot_sum += (trusted if young else clipped) - cycle
    else:
        sensor.slot_sum += trusted + sensor.level - sensor.anchor - sensor.cycle[sensor.slot]
    sensor.slot_count += 1
    whole -= week_part
    sensor.slot_raw_sum += whole
    sensor.slot_high, sensor.slot_low = max(sensor.slot_high, whole), min(sensor.slot_low, whole)

    age = time - sensor.week_began
    if age < YOUNG_VISITS * WEEK:
        sensor.hour_sum += trusted + sensor.level - sensor.anchor
        sensor.anchor += (age > WEEK and sensor.filled) * min(gap / WEEK, 1.0) * (sensor.level - sensor.anchor)
    else:
        sensor.hour_sum += clipped
    sensor.hour_count += 1
    sensor.hour_raw_sum += whole + week_part
    error = trusted - cycle_part - week_part
    rate = min(gap / (ERROR_CYCLES * (sensor.period or DAY)), 1 / ERROR_READINGS)
    sensor.errors[0] += (error * error - sensor.errors[0]) * rate
    sensor.errors[1] += ((error + cycle_part) ** 2 - sensor.errors[1]) * rate
    sensor.errors[2] += ((error + week_part) ** 2 - sensor.errors[2]) * rate


@helper
def note_error(sensor: Row, squared: float, anomalous: bool) -> None:
    """A reading's clipped squared error over the sensor's variance, for its slot's spread."""
    sensor.slot_squares += squared
    sensor.slot_peak = max(sensor.slot_peak, squared)
    sensor.slot_anomalous = sensor.slot_anomalous or anomalous
    sensor.hour_anomalous += anomalous


@helper
def has_improved(sensor: Row) -> bool:
    """True when a table has begun to explain most of the signal, and each time the error then falls much further."""
    strong = 0
    for table in (1, 2):
        if sensor.errors[table] > STRONG * sensor.errors[0]:
            strong = table
    better = strong > sensor.proved or (strong > 0 and BETTER * sensor.errors[0] < sensor.proved_error)
    sensor.strong_for = sensor.strong_for + 1 if better else 0
    if sensor.strong_for < STRONG_READINGS:
        return False
    sensor.proved, sensor.proved_error, sensor.strong_for = max(strong, sensor.proved), sensor.errors[0], 0
    return True


@helper
def is_settled(sensor: Row, time: int) -> bool:
    return bool(time - sensor.cycle_began > 2 * (sensor.period or DAY))


@helper
def cycle_is_weak(sensor: Row) -> bool:
    """It explains less than it leaves."""
    return bool(sensor.errors[1] < 2 * sensor.errors[0])


@helper
def period_has_failed(sensor: Row, time: int) -> bool:
    age = time - sensor.cycle_began
    return bool(sensor.period and age > TRIAL_CYCLES * sensor.period and sensor.errors[1] < 1.02 * sensor.errors[0])


@helper
def keep_in_step(sensor: Row, time: int, error: float, slope: float, sigma: float, cadence: float) -> None:
    """A phase-locked loop: correct a lead that the errors show in two cycles running, as a fault would not."""
    sensor.lag_fit[0] += error * slope
    sensor.lag_fit[1] += slope * slope
    cycles = math.floor((time - sensor.phase) / sensor.period)
    if cycles < 1:
        return
    sensor.phase += cycles * sensor.period
    sensor.slot_number -= cycles * sensor.slots
    sure = abs(sensor.lag_fit[0]) > 3 * sigma * math.sqrt(sensor.lag_fit[1])
    side = 0 if not sure else 1 if sensor.lag_fit[0] > 0 else -1
    if side and (side == sensor.leading or time - sensor.cycle_began < TRIAL_CYCLES * sensor.period):
        lead = min(max(sensor.lag_fit[0] / sensor.lag_fit[1] / sensor.slots, -0.1), 0.1) * sensor.period
        sensor.phase -= 0.8 * lead
        sensor.period -= 0.4 * lead
        if abs(sensor.period / cadence - round(sensor.period / cadence)) < WHOLE_READINGS / 4:
            sensor.period = round(sensor.period / cadence) * cadence
    sensor.leading = side
    sensor.lag_fit[0] = sensor.lag_fit[1] = 0.0


@helper
def _fit(fit: Row, predicted: float, truth: float, rate: float) -> None:
    fit[0] += rate * (predicted * truth - fit[0])
    fit[1] += rate * (predicted * predicted - fit[1])


@helper
def _learn_slot(sensor: Row, time: int) -> None:
    slot, byte = sensor.slot, sensor.spreads[sensor.slot]
    if byte == 0:
        sensor.cycle[slot] += sensor.slot_sum / sensor.slot_count
        sensor.spreads[slot] = 2 * UNIT_CODE + sensor.slot_anomalous
        return
    visits = max(2.0, (time - sensor.cycle_began) / (sensor.period or DAY) + 0.5)
    variance = VARIANCES[byte >> 1]
    habit = sensor.slot_anomalous and byte & 1
    if habit:  # anomalous twice running
        mean = sensor.cycle[slot]
        if (
            weight(sensor.week_fit, 0.0) < 0.5
        ):  # else it is the weekend, whose detail the hourly week lacks: only the spread can hold it
            mean = sensor.cycle[slot] = sensor.slot_raw_sum / sensor.slot_count
            _fit(sensor.cycle_fit, mean, mean, 1 / sensor.slots / YOUNG_VISITS)
        peak = max(sensor.slot_high - mean, mean - sensor.slot_low) / (PEAK_SIGMAS - 1)
        variance = max(variance, peak * peak / max(sensor.variance, 1e-60))
    else:
        sensor.cycle[slot] += max(2 / (visits + 1), CYCLE_RATE) * sensor.slot_sum / sensor.slot_count
        seen = max(sensor.slot_squares / sensor.slot_count, sensor.slot_peak / PEAK_SIGMAS**2)
        variance += max(1 / (visits + 2), SPREAD_RATE) * (seen - variance)
    dither = sensor.count * GOLDEN_RATIO - math.floor(sensor.count * GOLDEN_RATIO)
    code = int(min(max(UNIT_CODE + CODES_PER_DOUBLING * math.log2(variance) + dither, 1.0), 127.0))
    sensor.spreads[slot] = 2 * code + (sensor.slot_anomalous and not habit)


@helper
def _begin_hour(sensor: Row, time: int, hour: int) -> None:
    if sensor.hour_count:
        cell = (sensor.hour + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK
        visits = (time - sensor.week_began) / WEEK + 0.5 if sensor.week[cell] else 1.0
        rate = min(max(2 / (visits + 1), WEEK_RATE), 1.0)
        sensor.week[cell] += rate * (sensor.hour_sum / sensor.hour_count - sensor.week[cell])
        byte, bit, odd = cell // 8, 1 << cell % 8, 2 * sensor.hour_anomalous > sensor.hour_count
        if odd and sensor.week_strikes[byte] & bit:  # anomalous two weeks running
            sensor.week[cell] = sensor.hour_raw_sum / sensor.hour_count
            beyond = sensor.week[cell] - sensor.hour_cycle
            _fit(sensor.week_fit, beyond, beyond, 1 / HOURS_IN_WEEK / YOUNG_VISITS)
        sensor.week_strikes[byte] = sensor.week_strikes[byte] & ~bit | bit * odd
        sensor.week[cell] = sensor.week[cell] or 1e-37  # 0 would mean never visited
    sensor.hour, sensor.hour_count, sensor.hour_sum = hour, 0, 0.0
    sensor.hour_anomalous, sensor.hour_raw_sum = 0, 0.0
    cell = (hour + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK
    sensor.hour_week = sensor.week[cell] if sensor.filled else 0.0
    sensor.hour_cycle = sensor.detail_gain = 0.0
    if not sensor.hour_week or sensor.period:
        return
    sensor.hour_cycle = _cycle_in_hour(sensor, hour)
    before, after = sensor.week[(cell + HOURS_IN_WEEK - 1) % HOURS_IN_WEEK], sensor.week[(cell + 1) % HOURS_IN_WEEK]
    if sensor.slots > 24 and before and after:
        # Where the day ramps, its detail within the hour is scaled by how much this weekday ramps.
        ramp = _cycle_in_hour(sensor, hour + 1) - _cycle_in_hour(sensor, hour - 1)
        if ramp * ramp > RAMP_SIGMAS**2 * sensor.variance:
            sensor.detail_gain = min(max((after - before) / ramp, 0.0), 2.0) - 1


@helper
def _cycle_in_hour(sensor: Row, hour: int) -> float:
    first, total, seen = hour % 24 * sensor.slots // 24, 0.0, 0
    for slot in range(first, first + max(sensor.slots // 24, 1)):
        total += sensor.cycle[slot]
        seen += sensor.spreads[slot] > 0
    return total / max(seen, 1)


@helper
def _centre(sensor: Row) -> None:
    """The first cycle is over: its mean is the level."""
    total, seen = 0.0, 0
    for slot in range(sensor.slots):
        total += sensor.cycle[slot]
        seen += sensor.spreads[slot] > 0
    mean = total / max(seen, 1)
    for slot in range(sensor.slots):
        sensor.cycle[slot] -= mean * (sensor.spreads[slot] > 0)
    for cell in range(HOURS_IN_WEEK):
        sensor.week[cell] -= mean * (sensor.week[cell] != 0)
    sensor.hour_sum -= mean * sensor.hour_count
    sensor.level = sensor.slow_level = sensor.anchor = sensor.anchor + mean
    sensor.filled = True
