"""The first step of the content stage: which readings it accepts, and the row that it starts for each."""

import math
from typing import NamedTuple

import numpy as np

from sensieve.content import fleet_clock, maintenance, meters, signature, silence, stuck
from sensieve.content.fates import ACCEPTED, DUPLICATE, FILLED, FUTURE, LATE, MISSING, NO_ROOM, REGISTER, WITHHELD
from sensieve.content.maintenance import AFTER_LAST, FIRST, NO_WINDOW, NOT_LEARNED
from sensieve.content.rules import CUMULATIVE
from sensieve.content.tables import Tables
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import AHEAD, fetch_soon, helper, kernel
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import DAY, NEVER
from sensieve.protocol.scored import SCORED

CLOCK_ERROR = DAY  # a stamp up to this far past the wall clock may be a mere mistake of time zone
FAR_AHEAD = 30 * DAY


class Arrivals(NamedTuple):
    """The readings of a batch, as columns."""

    rows: Array  # of each one's sensor, or NO_ROW
    times: Array
    values: Array  # NaN where missing
    records: Array  # equal for those that came in one record


class Intake(NamedTuple):
    """What `accept` found."""

    # For each reading that it dealt with:
    fates: Array
    silent_at: Array  # if it ends a silence that nobody has reported, when that was due; else NEVER
    last_heard: Array  # and the time of the reading before that silence
    muted_at: Array  # if it is its sensor's first in a maintenance window, when that began; else NEVER

    # For each that is ACCEPTED or FILLED:
    readings: Array  # SCORED, with no score yet
    ends_silence: Array


def accept(tables: Tables, arrivals: Arrivals, now: int) -> Intake:
    """Decide each reading's fate, and keep its sensor's times, meter and repeats up to date.

    It stops before a reading whose sensor has expired, since that one must first be forgotten. The rest of the batch
    is then left for another call. `now` is the wall-clock time by which the readings were sent.
    """
    size = len(arrivals.rows)
    found = Intake(
        fates=np.zeros(size, np.uint8),
        silent_at=np.full(size, NEVER),
        last_heard=np.empty(size, np.int64),
        muted_at=np.full(size, NEVER),
        readings=np.zeros(size, SCORED),
        ends_silence=np.zeros(size, bool),
    )
    dealt_with, taken = _accept(tables, arrivals, now, found)
    return Intake(
        fates=found.fates[:dealt_with],
        silent_at=found.silent_at[:dealt_with],
        last_heard=found.last_heard[:dealt_with],
        muted_at=found.muted_at[:dealt_with],
        readings=found.readings[:taken],
        ends_silence=found.ends_silence[:taken],
    )


@kernel
def _accept(tables: Tables, arrivals: Arrivals, now: int, found: Intake) -> tuple[int, int]:
    """Fill `found`. Return how many readings were dealt with, and how many rows were started."""
    sensors, agenda, rules, clocks, windows = tables
    rows, times, values, records = arrivals
    fates, silent_at, last_heard, muted_at, readings, ends_silence = found
    taken = 0
    for i in range(len(rows)):
        if i + 2 * AHEAD < len(rows):
            fetch_soon(sensors, max(rows[i + 2 * AHEAD], 0), 0, sensors.itemsize - signature.TABLE_BYTES)
        time = times[i]
        value = values[i]
        is_missing = not abs(value) <= LARGEST_VALUE
        if rows[i] < 0:
            fates[i] = MISSING if is_missing else NO_ROOM
            continue
        sensor = sensors[rows[i]]
        rule = rules[sensor.rule]
        clock = clocks[sensor.fleet]

        # Is there a value, and is its time believable?
        if is_missing:
            fates[i] = MISSING
            if rule.cleanses and sensor.count and sensor.time < time <= silence.expires_at(sensor, rule):
                fates[i] = FILLED
                _start_probe(sensor, readings[taken], time)
                taken += 1
            continue
        if sensor.count and silence.has_expired(sensor, rule, clock, now):
            return i, taken
        fates[i] = _check_time(sensor, rule, clock, time, now)
        if fates[i] != ACCEPTED:
            continue

        # Has the sensor been silent since its last reading, or entered a maintenance window?
        deadline = silence.silent_at(sensor, rule, windows)
        if sensor.count and time > deadline:
            silent_at[i] = deadline
            last_heard[i] = sensor.time
            sensor.silent = True
        mode = maintenance.mode_at(windows, sensor.windows[FIRST], sensor.windows[AFTER_LAST], time)
        if mode != NO_WINDOW and time >= sensor.muted_until:
            window_start, _ = maintenance.next_window(sensor, windows)
            muted_at[i] = min(window_start, time)
            silence.enter_maintenance(sensor, muted_at[i], maintenance.end_of_windows(sensor, windows, time))

        # Take it.
        if mode == NOT_LEARNED:
            fates[i] = WITHHELD
            _withhold(sensor, clock, time, value, now)
        else:
            _relearn_if_asked(sensor, windows, time)
            reading = readings[taken]
            _set_value(sensor, rule, reading, time, value)
            _pass_time(sensor, clock, time, now)
            fleet_clock.confirm(clock, time, records[i])
            if abs(reading.value) <= LARGEST_VALUE:
                ends_silence[taken] = sensor.silent
                sensor.silent = False
                _start_reading(sensor, rule, reading, time)
                reading.muted = mode != NO_WINDOW
                taken += 1
            else:
                fates[i] = REGISTER
        silence.schedule(sensor, rule, windows, clock, agenda[rows[i]])
    return len(rows), taken


@helper
def _check_time(sensor: Row, rule: Row, clock: Row, time: int, now: int) -> int:
    """Return the fate that a reading's stamp gives it."""
    known = sensor.time if sensor.count else clock.time
    leaps_past_wall_clock = -NEVER < known <= now + CLOCK_ERROR < time
    if leaps_past_wall_clock and time - known > FAR_AHEAD:
        return FUTURE
    if sensor.count == 0:
        return ACCEPTED

    if time <= sensor.time:
        # Stamps that carry on from before a leap show that the leap was the mistake.
        least_leap = FAR_AHEAD if sensor.count == 1 else 0
        takes_back_a_leap = sensor.time_before < time < sensor.time - least_leap
        if not takes_back_a_leap:
            return DUPLICATE if time == sensor.time else LATE
        if sensor.count == 1:
            sensor.count = 0
            sensor.learning_count = 0
        sensor.time = sensor.time_before

    # A leap past the sensor's own expiry is believed only when the next stamp bears it out.
    sensor.doubted = sensor.count > 1 and not sensor.doubted and time > silence.expires_at(sensor, rule)
    return FUTURE if sensor.doubted else ACCEPTED


@helper
def _withhold(sensor: Row, clock: Row, time: int, value: float, now: int) -> None:
    """Time passes, and what a meter uses meanwhile is counted for no reading."""
    _pass_time(sensor, clock, time, now)
    sensor.raw = value
    sensor.register = value
    sensor.register_time = time


@helper
def _relearn_if_asked(sensor: Row, windows: Array, time: int) -> None:
    after = max(sensor.relearned, sensor.learning_time)
    window_end = maintenance.relearning(windows, sensor.windows[FIRST], sensor.windows[AFTER_LAST], after, time)
    if window_end:
        sensor.relearned = window_end
        _learn_afresh(sensor)


@helper
def _learn_afresh(sensor: Row) -> None:
    sensor.learning_count = 0
    sensor.warm = False


@helper
def _set_value(sensor: Row, rule: Row, reading: Row, time: int, value: float) -> None:
    """Set the reading's `value`, `gap` and `register`. A meter's value is its usage, which may be NaN."""
    kind = meters.classify(sensor, rule, value)
    kind_has_changed = kind != sensor.meter
    if kind_has_changed:
        sensor.meter = kind
        _learn_afresh(sensor)

    if kind == CUMULATIVE:
        reading.register = value
        reading.value, reading.gap = meters.usage(sensor, time, value, kind_has_changed)
    else:
        reading.register = math.nan
        reading.value = value
        reading.gap = time - sensor.time if sensor.count else 0
    sensor.raw = value


@helper
def _pass_time(sensor: Row, clock: Row, time: int, now: int) -> None:
    """Make this the sensor's latest stamp, and move its fleet's clock."""
    gap = time - sensor.time
    is_regular = sensor.count > 1 and gap <= silence.longest_normal_gap(sensor)
    sensor.count += 1
    if sensor.count > 1:
        silence.learn_gap(sensor, float(gap))

    if sensor.count == 1:
        sensor.time_before = -NEVER
    elif is_regular or sensor.count == 2:
        sensor.time_before = time
    else:
        sensor.time_before = sensor.time
    sensor.time = time
    sensor.trained = False

    if clock.time > time:  # `now` is there since another sensor's stamps from the future do not make this one lag
        sensor.lag = max(sensor.lag, min(clock.time, now) - time)
    fleet_clock.advance(clock, time, is_regular)


@helper
def _start_reading(sensor: Row, rule: Row, reading: Row, time: int) -> None:
    """Count the reading towards the warm-up, and fill in all that its detector needs to know."""
    if sensor.learning_count == 0:
        sensor.learning_time = time
    if sensor.learning_count >= rule.warmup_readings and time - sensor.learning_time >= rule.warmup_time:
        sensor.warm = True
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
    stuck.follow_repeats(sensor, rule, reading)


@helper
def _start_probe(sensor: Row, probe: Row, time: int) -> None:
    """Start the question of what a missing reading should have been. It has the sensor's last value and register."""
    probe.probe = True
    probe.time = time
    probe.count = sensor.count
    probe.cadence = sensor.cadence
    probe.detector = sensor.detector
    probe.warm = sensor.warm
    probe.since = sensor.repeat_began
    probe.expected = probe.score = probe.covariate = probe.forecast = probe.health = math.nan
    if sensor.meter == CUMULATIVE:
        probe.value = 0.0
        probe.register = sensor.register
        probe.gap = time - sensor.register_time
    else:
        probe.value = sensor.value
        probe.register = math.nan
        probe.gap = time - sensor.time
