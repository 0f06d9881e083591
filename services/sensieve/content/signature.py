"""Each sensor's usual week, hour by hour.

It gives a reading its `usual` value, unless the detector knows better. Now and then it goes to the context stage as
the sensor's *signature*, by which k-means++ groups sensors into profiles.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, on_stack
from sensieve.core.times import DAY, EPOCH_HOUR_OF_WEEK, HOUR, HOURS_IN_WEEK
from sensieve.protocol.candidates import SHAPE_STEP
from sensieve.protocol.scored import FULL_HISTORY, NO_HISTORY, SOME_HISTORY
from sensieve.protocol.signals import MACHINE

HOURS_IN_DAY = 24
DAYS_IN_WEEK = 7
SUNDAY = HOURS_IN_WEEK - HOURS_IN_DAY  # its first cell
WEEKS_REMEMBERED = 4
MISSES_REMEMBERED = 100
CLIP_MISSES = 4.0  # in mean absolute misses, about 3σ: a fault must not become next week's normal
DAYS_FOR_HISTORY = 3  # the fewest whose median ignores one odd day
VISITS_FOR_FULL_HISTORY = 2
READINGS_PER_SIGNATURE = 24  # at least, so that slow sensors do not send one with every reading
LARGEST_STEPS = 127.0  # that an int8 takes

# A *cell* is one hour of the week, from Monday 00:00.
_TABLES = [
    ("week", "f4", (HOURS_IN_WEEK,)),  # each cell's usual value
    ("visits", "u1", (HOURS_IN_WEEK,)),  # in how many weeks it was seen, up to WEEKS_REMEMBERED
    ("strike", "i1", (HOURS_IN_WEEK,)),  # the side on which its last visit was far off, or 0
]
TABLE_BYTES = np.dtype(_TABLES).itemsize

FIELDS = [
    ("origin", "f8"),  # `week` is relative to this, so that float32 serves under any offset
    ("miss", "f8"),  # how far an hour's mean is from its usual, on average
    ("misses", "i8"),  # how many that rests on
    ("hour", "i8"),  # the local hour that is being summed
    ("hour_sum", "f8"),
    ("hour_count", "i8"),
    ("usual", "f8"),  # of that hour, from earlier visits only
    ("history", "u1"),  # what that rests on
    ("sunday", "f4"),  # how far that hour of a Sunday is from it
    ("signed_time", "i8"),  # of the reading that took its latest signature along
    ("signed_count", "i8"),
    *_TABLES,
]


def follow(sensors: Array, rows: Array, readings: Array) -> dict[int, bytes]:
    """Learn from these readings, and set their `usual`, `history` and `rest`.

    Return the shape of the sensor's week for the index of each reading with which a signature is due.
    """
    is_signed = np.zeros(len(rows), bool)
    shapes = np.empty((len(rows), HOURS_IN_WEEK), np.int8)
    _follow(sensors, rows, readings, is_signed, shapes)
    return {index: shape.tobytes() for index, shape in zip(np.flatnonzero(is_signed).tolist(), shapes, strict=False)}


@kernel
def _follow(sensors: Array, rows: Array, readings: Array, is_signed: Array, shapes: Array) -> None:
    scratch = on_stack(DAYS_IN_WEEK, np.float64)
    signatures = 0
    for i in range(len(readings)):
        sensor = sensors[rows[i]]
        reading = readings[i]
        if reading.signal == MACHINE:  # it has no weekly shape, and no peers
            continue
        if reading.afresh:
            _start_afresh(sensor, reading.value)

        hour = reading.local // HOUR
        if sensor.hour_count == 0 or hour != sensor.hour:
            if sensor.hour_count:
                _learn_hour(sensor)
            _begin_hour(sensor, hour, scratch)
        sensor.hour_sum += reading.value
        sensor.hour_count += 1

        reading.history = sensor.history
        reading.rest = sensor.sunday
        if math.isnan(reading.usual):
            reading.usual = sensor.usual

        if reading.warm and not reading.muted and _signature_is_due(sensor, reading):
            sensor.signed_time = reading.time
            sensor.signed_count = reading.count
            _write_shape(sensor, shapes[signatures], scratch)
            is_signed[i] = True
            signatures += 1


@helper
def _start_afresh(sensor: Row, value: float) -> None:
    sensor.visits[:] = 0
    sensor.origin = value
    sensor.hour_count = 0
    sensor.misses = 0
    sensor.miss = 0.0


@helper
def _signature_is_due(sensor: Row, reading: Row) -> bool:
    """One is due daily, and while a sensor is young, each time that its readings have doubled."""
    if sensor.signed_count == 0:
        return True
    readings_since = reading.count - sensor.signed_count
    is_old = reading.time - sensor.signed_time >= DAY or readings_since >= sensor.signed_count
    return bool(is_old and readings_since >= READINGS_PER_SIGNATURE)


@helper
def _cell_of(hour: int) -> int:
    return (hour + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK


@helper
def _begin_hour(sensor: Row, hour: int, scratch: Array) -> None:
    """Look up what is usual for this hour. On its first Tuesday, that is the same hour of the other days."""
    sensor.hour = hour
    sensor.hour_sum = 0.0
    sensor.hour_count = 0

    cell = _cell_of(hour)
    on_sunday = SUNDAY + cell % HOURS_IN_DAY
    sensor.sunday = 0.0
    if sensor.visits[on_sunday] and sensor.visits[cell]:
        sensor.sunday = sensor.week[on_sunday] - sensor.week[cell]

    if sensor.visits[cell]:
        sensor.usual = sensor.origin + sensor.week[cell]
        sensor.history = FULL_HISTORY if sensor.visits[cell] >= VISITS_FOR_FULL_HISTORY else SOME_HISTORY
    else:
        median, days = _median_over_days(sensor, cell % HOURS_IN_DAY, scratch)
        sensor.usual = sensor.origin + median
        sensor.history = SOME_HISTORY if days >= DAYS_FOR_HISTORY else NO_HISTORY


@helper
def _median_over_days(sensor: Row, hour_of_day: int, scratch: Array) -> tuple[float, int]:
    """Return the median of this hour over the days that have it, and their number."""
    days = 0
    for cell in range(hour_of_day, HOURS_IN_WEEK, HOURS_IN_DAY):
        if sensor.visits[cell]:  # an insertion sort into `scratch`
            place = days
            while place and scratch[place - 1] > sensor.week[cell]:
                scratch[place] = scratch[place - 1]
                place -= 1
            scratch[place] = sensor.week[cell]
            days += 1
    if days == 0:
        return 0.0, 0
    return (scratch[(days - 1) // 2] + scratch[days // 2]) / 2, days


@helper
def _learn_hour(sensor: Row) -> None:
    """Move the cell of the hour that has just ended towards that hour's mean."""
    cell = _cell_of(sensor.hour)
    mean = sensor.hour_sum / sensor.hour_count - sensor.origin
    earlier_visits = sensor.visits[cell]
    sensor.visits[cell] = min(earlier_visits + 1, WEEKS_REMEMBERED)
    if earlier_visits == 0:
        sensor.week[cell] = mean
        return

    miss = mean - sensor.week[cell]
    limit = CLIP_MISSES * sensor.miss if sensor.miss > 0 else abs(miss)
    side = 0
    if not abs(miss) <= limit:
        side = 1 if miss > 0 else -1

    # Far off twice running is a new habit. After one visit only, the milder of the two is the likelier.
    is_new_habit = side == sensor.strike[cell]
    first_visit_was_odd = earlier_visits == 1 and abs(mean) < abs(sensor.week[cell])
    if side and (is_new_habit or first_visit_was_odd):
        sensor.week[cell] = mean
        sensor.strike[cell] = 0
    else:
        sensor.week[cell] += min(max(miss, -limit), limit) / sensor.visits[cell]
        sensor.strike[cell] = side

    sensor.misses = min(sensor.misses + 1, MISSES_REMEMBERED)
    sensor.miss += (min(abs(miss), limit) - sensor.miss) / sensor.misses


@helper
def _write_shape(sensor: Row, shape: Array, scratch: Array) -> None:
    """Write the week in standard deviations about its mean, and move the origin to that mean."""
    shape[:] = 0
    total = 0.0
    seen = 0
    for cell in range(HOURS_IN_WEEK):
        if sensor.visits[cell]:
            total += sensor.week[cell]
            seen += 1
    if seen == 0:
        return

    centre = total / seen
    sensor.origin += centre
    squares = 0.0
    for cell in range(HOURS_IN_WEEK):
        if sensor.visits[cell]:
            sensor.week[cell] -= centre
            squares += float(sensor.week[cell]) ** 2
    # With the miss in the spread, the chance pattern of a noisy sensor stays small.
    spread = math.sqrt(squares / seen + sensor.miss**2)
    if not spread > 0:
        return

    for hour in range(HOURS_IN_DAY):
        where_unseen = 0
        if seen < HOURS_IN_WEEK:
            median, _ = _median_over_days(sensor, hour, scratch)
            where_unseen = _in_steps(median, spread)
        for cell in range(hour, HOURS_IN_WEEK, HOURS_IN_DAY):
            shape[cell] = _in_steps(sensor.week[cell], spread) if sensor.visits[cell] else where_unseen


@helper
def _in_steps(level: float, spread: float) -> int:
    return round(min(max(level / spread / SHAPE_STEP, -LARGEST_STEPS), LARGEST_STEPS))
