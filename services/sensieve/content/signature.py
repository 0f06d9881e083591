"""Each sensor's usual week, hour by hour: what k-means++ groups sensors by."""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, on_stack
from sensieve.core.times import DAY, EPOCH_HOUR_OF_WEEK, HOUR, HOURS_IN_WEEK
from sensieve.protocol.candidates import SHAPE_STEP
from sensieve.protocol.scored import FULL_HISTORY, NO_HISTORY, SOME_HISTORY
from sensieve.protocol.signals import MACHINE

DAYS_IN_WEEK = 7
WEEKS_REMEMBERED = 4
MISSES_REMEMBERED = 100
CLIP_MISSES = 4.0  # in mean absolute misses, about 3σ: a fault must not become next week's normal
DAYS_FOR_HISTORY = 3  # the fewest whose median ignores one odd day
READINGS_PER_SIGNATURE = 24  # at least, so that slow sensors do not send one with every reading

FIELDS = [
    ("origin", "f8"),  # `week` is relative to this, so that float32 serves under any offset
    ("miss", "f8"),  # how far an hour's mean is from its usual, on average
    ("misses", "i8"),
    ("hour", "i8"),  # the local hour that is being summed
    ("hour_sum", "f8"),
    ("hour_count", "i8"),
    ("usual", "f8"),  # of that hour, from earlier visits only
    ("history", "u1"),
    ("sunday", "f4"),  # how far that hour of a Sunday is from it
    ("signed_time", "i8"),
    ("signed_count", "i8"),
    ("week", "f4", (HOURS_IN_WEEK,)),
    ("visits", "u1", (HOURS_IN_WEEK,)),
    ("strike", "i1", (HOURS_IN_WEEK,)),  # the side on which the last visit was far off
]

TABLE_BYTES = np.dtype(FIELDS[-3:]).itemsize  # they end a sensor's row, and few readings need them


@kernel
def follow(sensors: Array, rows: Array, readings: Array, signed: Array, shapes: Array) -> None:
    """Set each reading's `usual` and `history`. Where a signature is due, mark `signed` and fill the next shape."""
    scratch = on_stack(DAYS_IN_WEEK, np.float64)
    signatures = 0
    for i in range(len(readings)):
        sensor = sensors[rows[i]]
        reading = readings[i]
        if reading.signal == MACHINE:  # it has no weekly shape, and no peers
            continue
        hour = reading.local // HOUR
        if reading.afresh:
            sensor.visits[:] = 0
            sensor.origin = reading.value
            sensor.hour_count = 0
            sensor.misses = 0
            sensor.miss = 0.0
        if sensor.hour_count == 0 or hour != sensor.hour:
            if sensor.hour_count:
                _learn_hour(sensor)
            _begin_hour(sensor, hour, scratch)
        reading.history = sensor.history
        reading.rest = sensor.sunday
        if math.isnan(reading.usual):  # a seasonal detector knows better
            reading.usual = sensor.usual
        sensor.hour_sum += reading.value
        sensor.hour_count += 1
        if reading.warm and not reading.muted and _signature_due(sensor, reading):
            sensor.signed_time = reading.time
            sensor.signed_count = reading.count
            _sign(sensor, shapes[signatures], scratch)
            signed[i] = True
            signatures += 1


@helper
def _signature_due(sensor: Row, reading: Row) -> bool:
    """Daily; and while a sensor is young, each time its readings have doubled."""
    since = reading.count - sensor.signed_count
    if sensor.signed_count == 0:
        return True
    aged = reading.time - sensor.signed_time >= DAY or since >= sensor.signed_count
    return bool(aged and since >= READINGS_PER_SIGNATURE)


@helper
def _begin_hour(sensor: Row, hour: int, scratch: Array) -> None:
    sensor.hour = hour
    sensor.hour_sum = 0.0
    sensor.hour_count = 0
    cell = (hour + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK
    sunday = HOURS_IN_WEEK - 24 + cell % 24
    sensor.sunday = sensor.week[sunday] - sensor.week[cell] if sensor.visits[sunday] and sensor.visits[cell] else 0.0
    if sensor.visits[cell]:
        sensor.usual = sensor.origin + sensor.week[cell]
        sensor.history = FULL_HISTORY if sensor.visits[cell] >= 2 else SOME_HISTORY
    else:
        median, days = _on_other_days(sensor, cell, scratch)
        sensor.usual = sensor.origin + median
        sensor.history = SOME_HISTORY if days >= DAYS_FOR_HISTORY else NO_HISTORY


@helper
def _on_other_days(sensor: Row, cell: int, scratch: Array) -> tuple[float, int]:
    """The median of this hour over the days that have it, and their number."""
    days = 0
    for other in range(cell % 24, HOURS_IN_WEEK, 24):
        if sensor.visits[other]:
            place = days
            while place and scratch[place - 1] > sensor.week[other]:
                scratch[place] = scratch[place - 1]
                place -= 1
            scratch[place] = sensor.week[other]
            days += 1
    return ((scratch[(days - 1) // 2] + scratch[days // 2]) / 2 if days else 0.0), days


@helper
def _learn_hour(sensor: Row) -> None:
    cell = (sensor.hour + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK
    mean = sensor.hour_sum / sensor.hour_count - sensor.origin
    visits = sensor.visits[cell]
    sensor.visits[cell] = min(visits + 1, WEEKS_REMEMBERED)
    if visits == 0:
        sensor.week[cell] = mean
        return
    miss = mean - sensor.week[cell]
    limit = CLIP_MISSES * sensor.miss if sensor.miss > 0 else abs(miss)
    side = 0 if abs(miss) <= limit else 1 if miss > 0 else -1
    # Far off twice running is a new habit. After one visit only, the milder of the two is the likelier.
    if side and (side == sensor.strike[cell] or (visits == 1 and abs(mean) < abs(sensor.week[cell]))):
        sensor.week[cell] = mean
        sensor.strike[cell] = 0
    else:
        sensor.week[cell] += min(max(miss, -limit), limit) / sensor.visits[cell]
        sensor.strike[cell] = side
    sensor.misses = min(sensor.misses + 1, MISSES_REMEMBERED)
    sensor.miss += (min(abs(miss), limit) - sensor.miss) / sensor.misses


@helper
def _sign(sensor: Row, shape: Array, scratch: Array) -> None:
    """Write the week in standard deviations about its mean, and move the origin to that mean."""
    total = 0.0
    seen = 0
    for cell in range(HOURS_IN_WEEK):
        if sensor.visits[cell]:
            total += sensor.week[cell]
            seen += 1
    shape[:] = 0
    if seen == 0:
        return
    centre = total / seen
    squares = 0.0
    sensor.origin += centre
    for cell in range(HOURS_IN_WEEK):
        if sensor.visits[cell]:
            sensor.week[cell] -= centre
            squares += float(sensor.week[cell]) ** 2
    # With the miss in the spread, the chance pattern of a noisy sensor stays small.
    spread = math.sqrt(squares / seen + sensor.miss**2)
    if spread > 0:
        for hour in range(24):
            unseen = _steps(_on_other_days(sensor, hour, scratch)[0], spread) if seen < HOURS_IN_WEEK else 0
            for cell in range(hour, HOURS_IN_WEEK, 24):
                shape[cell] = _steps(sensor.week[cell], spread) if sensor.visits[cell] else unseen


@helper
def _steps(level: float, spread: float) -> int:
    return round(min(max(level / spread / SHAPE_STEP, -127.0), 127.0))
