"""Which readings the content stage accepts, and which of those it forwards."""

import math

import numpy as np

from sensieve.content import health, meters, signature
from sensieve.content.fates import ACCEPTED, DUPLICATE, FILLED, FUTURE, LATE, MISSING, NO_ROOM, REGISTER, WITHHELD
from sensieve.content.maintenance import NO_WINDOW, NOT_LEARNED, end_around, mode_at, next_window, relearning
from sensieve.content.rules import CUMULATIVE
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import AHEAD, fetch_soon, helper, kernel
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import DAY, NEVER
from sensieve.protocol.news import NO_EVENT
from sensieve.protocol.scored import CALM_READINGS, residual
from sensieve.protocol.signals import STUCK
from sensieve.protocol.summaries import MOVED_SIGMAS
from sensieve.scoring.order import finish_content_score

NEAR_FLAG = 0.5  # forward well below a score of 1, so that context can raise a score as well as lower it
CLOCK_ERROR = DAY  # a stamp up to this far past the wall clock may be a mere mistake of time zone
FAR_AHEAD = 30 * DAY

FIELDS = [
    ("id_hash", "u8"),
    ("time", "i8"),  # of the latest reading
    ("time_before", "i8"),  # of the one before, if the latest came after an unusual gap; else the same
    ("doubted", "?"),  # the last stamp was rejected as too far ahead
    ("count", "i8"),
    ("learning_time", "i8"),  # when the detector began
    ("learning_count", "i8"),
    ("warm", "?"),
    ("follow_up", "i8"),  # the count of the reading that can end an incident
    ("shared", "?"),  # some rule names it as a covariate
    ("rule", "i4"),
    ("zone", "i4"),
    ("fleet", "i4"),
    ("detector", "u1"),
    ("variant", "u4"),
    ("slot", "i8"),  # the row in the detector's table
]


@kernel
def accept(
    sensors: Array,
    agenda: Array,
    rules: Array,
    windows: Array,
    clocks: Array,
    now: int,
    rows: Array,
    times: Array,
    values: Array,
    records: Array,
    readings: Array,
    fates: Array,
    silences: Array,
    forward: Array,
) -> int:
    """Decide each reading's fate, and start a row of `readings` for each that is accepted or filled.

    `silences[i]` is set to the last time heard and the deadline where a reading ends a silence that nobody has
    reported, and with the start of a maintenance window that it is the first in.
    Return how many readings were dealt with: it stops before one whose sensor must first start afresh.
    """
    accepted = 0
    for i in range(len(rows)):
        if i + 2 * AHEAD < len(rows):
            fetch_soon(sensors, max(rows[i + 2 * AHEAD], 0), 0, sensors.itemsize - signature.TABLE_BYTES)
        time = times[i]
        value = values[i]
        missing = not abs(value) <= LARGEST_VALUE
        if rows[i] < 0:
            fates[i] = MISSING if missing else NO_ROOM
            continue
        sensor = sensors[rows[i]]
        rule = rules[sensor.rule]
        clock = clocks[sensor.fleet]
        if missing:
            fates[i] = MISSING
            if rule.cleanses and sensor.count and sensor.time < time <= health.expires_at(sensor, rule):
                fates[i] = FILLED
                _begin_probe(sensor, readings[accepted], time)
                accepted += 1
            continue
        if sensor.count and health.has_expired(sensor, rule, clock, now):
            return i
        fates[i] = _check_time(sensor, rule, clock, time, now)
        if fates[i]:
            continue
        deadline = health.silent_at(sensor, rule, windows)
        if sensor.count and time > deadline:
            silences[i, 0] = sensor.time
            silences[i, 1] = deadline
            sensor.silent = True
        mode = mode_at(windows, sensor.windows[0], sensor.windows[1], time)
        if mode and time >= sensor.muted_until:
            silences[i, 2] = min(next_window(sensor, windows)[0], time)
            health.mute(sensor, silences[i, 2], end_around(sensor, windows, time))
        if mode == NOT_LEARNED:
            fates[i] = WITHHELD
            _withhold(sensor, clock, time, value, now)
            health.schedule(sensor, rule, windows, clock, agenda[rows[i]])
            continue
        end = relearning(
            windows, sensor.windows[0], sensor.windows[1], max(sensor.relearned, sensor.learning_time), time
        )
        if end:
            sensor.relearned = end
            sensor.learning_count = 0
            sensor.warm = False
        meter = meters.classify(sensor, rule, value)
        changed = meter != sensor.meter
        if changed:
            sensor.meter = meter
            sensor.learning_count = 0
            sensor.warm = False
        reading = readings[accepted]
        reading.value = value
        reading.register = math.nan
        reading.gap = (time - sensor.time) * (sensor.count > 0)
        if meter == CUMULATIVE:
            reading.register = value
            reading.value, reading.gap = meters.usage(sensor, time, value, changed)
        _pass_time(sensor, clock, time, now)
        health.witness(clock, time, records[i])
        sensor.raw = value
        if not abs(reading.value) <= LARGEST_VALUE:
            fates[i] = REGISTER
            health.schedule(sensor, rule, windows, clock, agenda[rows[i]])
            continue
        forward[accepted] = sensor.silent
        sensor.silent = False
        health.schedule(sensor, rule, windows, clock, agenda[rows[i]])
        _begin(sensor, rule, reading, time)
        reading.muted = mode != NO_WINDOW
        accepted += 1
    return len(rows)


@helper
def _check_time(sensor: Row, rule: Row, clock: Row, time: int, now: int) -> int:
    known = sensor.time if sensor.count else clock.time
    if -NEVER < known <= now + CLOCK_ERROR < time and time - known > FAR_AHEAD:
        return FUTURE
    if sensor.count == 0:
        return ACCEPTED
    if time <= sensor.time:
        # Stamps that carry on from before a leap show that the leap was the mistake.
        if not sensor.time_before < time < sensor.time - (FAR_AHEAD if sensor.count == 1 else 0):
            return DUPLICATE if time == sensor.time else LATE
        if sensor.count == 1:
            sensor.count = sensor.learning_count = 0
        sensor.time = sensor.time_before
    # A leap past the sensor's own expiry is believed only when the next stamp bears it out.
    sensor.doubted = sensor.count > 1 and not sensor.doubted and time > health.expires_at(sensor, rule)
    return FUTURE if sensor.doubted else ACCEPTED


@helper
def _withhold(sensor: Row, clock: Row, time: int, value: float, now: int) -> None:
    """Time passes, and a meter's usage meanwhile is nobody's."""
    _pass_time(sensor, clock, time, now)
    sensor.raw = sensor.register = value
    sensor.register_time = time


@helper
def _pass_time(sensor: Row, clock: Row, time: int, now: int) -> None:
    regular = sensor.count > 1 and time - sensor.time <= health.longest_gap(sensor)
    sensor.count += 1
    if sensor.count > 1:
        health.learn_gap(sensor, float(time - sensor.time))
    sensor.time_before = -NEVER if sensor.count == 1 else time if regular or sensor.count == 2 else sensor.time
    sensor.time = time
    sensor.trained = False
    if clock.time > time:  # another sensor's stamps from the future do not make this one late
        sensor.lag = max(sensor.lag, min(clock.time, now) - time)
    health.advance(clock, time, regular)


@helper
def _begin(sensor: Row, rule: Row, reading: Row, time: int) -> None:
    if sensor.learning_count == 0:
        sensor.learning_time = time
    learned = sensor.learning_count >= rule.warmup_readings and time - sensor.learning_time >= rule.warmup_time
    sensor.warm = sensor.warm or learned
    sensor.learning_count += 1
    reading.time = time
    reading.count = sensor.count
    reading.cadence = sensor.cadence
    reading.id_hash = sensor.id_hash
    reading.detector = sensor.detector
    reading.variant = sensor.variant
    reading.warm = sensor.warm
    reading.afresh = sensor.learning_count == 1
    reading.shared = sensor.shared
    reading.joins = rule.joins
    reading.least_deviation = rule.least_deviation
    reading.direction = rule.direction
    reading.expected = reading.lower = reading.upper = reading.score = reading.usual = reading.scale = math.nan
    reading.covariate = reading.forecast = reading.health = math.nan
    health.follow_repeats(sensor, rule, reading)


@helper
def _begin_probe(sensor: Row, probe: Row, time: int) -> None:
    """It stands on the sensor's last value and register."""
    probe.probe = True
    probe.warm = sensor.warm
    probe.detector = sensor.detector
    probe.time, probe.gap, probe.cadence, probe.count = time, time - sensor.time, sensor.cadence, sensor.count
    probe.value = sensor.value
    probe.since = sensor.repeat_began
    probe.register = math.nan
    probe.expected = probe.score = probe.covariate = probe.forecast = probe.health = math.nan
    if sensor.meter == CUMULATIVE:
        probe.value = 0.0
        probe.register = sensor.register
        probe.gap = time - sensor.register_time


@kernel
def select(
    sensors: Array, rules: Array, seasonal: Array, rows: Array, readings: Array, sample_every: int, forward: Array
) -> None:
    """Finish each score by its rule, and mark the candidates.

    Each is weighed by the inverse of its chance, so that training is unbiased.
    """
    for i in range(len(readings)):
        sensor = sensors[rows[i]]
        reading = readings[i]
        was_stuck = sensor.stuck
        finish_content_score(sensor, rules[sensor.rule], reading)
        if reading.muted:
            continue
        if sensor.stuck != was_stuck or reading.event != NO_EVENT or reading.shared:
            forward[i] = True
        reading.flagged = reading.score >= 1
        if reading.signal == STUCK:
            continue
        reading.peer = reading.warm and not reading.shared and (seasonal[reading.detector] or reading.history > 0)
        if reading.peer and abs(residual(reading)) >= MOVED_SIGMAS:
            reading.moved = 1 if residual(reading) > 0 else -1
            forward[i] = True
        elif reading.peer and seasonal[reading.detector] and reading.score >= 1:
            reading.moved = 1 if reading.deviation > 0 else -1
        if reading.score >= NEAR_FLAG:
            reading.weight = 1
            sensor.follow_up = reading.count + CALM_READINGS
        elif _sampled(reading.id_hash, reading.count, sample_every) and (reading.warm or sensor.follow_up):
            reading.weight = sample_every
        if reading.weight or reading.count == sensor.follow_up:
            forward[i] = True


@helper
def _sampled(id_hash: np.uint64, count: int, every: int) -> bool:
    """The paper's random context check: one reading in each run of `every`, picked by SplitMix64."""
    x = id_hash + np.uint64(count // every) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bool((x ^ (x >> np.uint64(31))) % np.uint64(every) == np.uint64(count % every))
