"""When a sensor counts as stuck, silent or retired, going by its own longest runs and gaps.

Limits follow the third longest, so that a fault is found again and only a habit is learned.
"""

import math

import numpy as np

from sensieve.content.maintenance import deferred, next_window
from sensieve.content.rules import LEARNED
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, rank_in
from sensieve.core.times import DAY, MINUTE, NEVER, SECOND
from sensieve.protocol.news import EXPIRED, MAINTAINED, SILENT

HALF_LIFE, HALF_LIFE_READINGS = 14 * DAY, 4000  # of the longest runs and gaps, whichever is longer
CADENCE_STEP = 1 / 32  # the share by which one gap moves the running median

LIVE = 10 * MINUTE  # a stream is live if its stamps are this close to the wall clock
KNOWN_RHYTHM = 10  # readings before a sensor can be silent
SILENT_CADENCES = 5
SILENT_GAPS = 2  # times the third longest
SHORTEST_SILENCE = 30 * SECOND
WITNESS_RECORDS = 8  # in a row, before their time expires a sensor; so no one record can wipe what others learned
EXPIRY_CADENCES = 20  # so that a yearly series outlives `expire_after`

MOST_EVENTS = 4  # of a sensor in one sweep

KNOWN_QUANTUM = 4
COARSE_RUN, COARSE_TIME = 5, 2 * DAY  # a sensor with such runs shows its longest only after a full cycle
LIVELY = 30  # changes before a sensor can be stuck
SHORTEST_STUCK = 10  # repeats
STUCK_RUNS = 3  # times the third longest
STUCK_RECORD = 2  # times the longest, as far as the third makes that credible

FIELDS = [
    ("cadence", "f8"),
    ("gaps", "f4", (3,)),
    ("lag", "f4"),  # how far behind the fleet its readings arrive
    ("silent", "?"),
    ("trained", "?"),  # on history, and not heard since: that gap is no silence
    ("value", "f8"),
    ("lowest", "f8"),
    ("highest", "f8"),
    ("changes", "u1"),
    ("quantum", "f8"),  # its smallest step, and how often that has been seen
    ("quanta", "u1"),
    ("repeats", "i4"),
    ("repeat_began", "i8"),
    ("runs", "f4", (3,)),  # in mid-range
    ("rest", "f8"),  # the extreme at which it has stayed longest, such as 0 at night
    ("rest_repeats", "i4"),
    ("run_was_normal", "?"),  # at its first reading
    ("stuck", "?"),
]

# One row per fleet.
CLOCK = np.dtype(
    [
        ("time", "i8"),  # that the fleet has reached; one stray stamp does not move it
        ("before", "i8"),  # its previous value
        ("recent", "i8", (2,)),  # the stamps of the last readings
        ("heard", "i8"),  # the wall clock at the last reading, if the stream was live; else 0
        ("due", "i8"),  # no sensor's deadline is earlier
        ("witnessed", "i8"),  # a time that WITNESS_RECORDS records in a row have reached
        ("lowest", "i8"),  # the earliest stamp in the present run of records, their number, and the last of them
        ("records", "i8"),
        ("record", "i8"),
    ]
)
# One row per sensor, and not stored: no deadline of its own is earlier. A sweep reads these, and few of the large rows.
AGENDA = np.dtype([("due", "i8"), ("fleet", "i4")])
NOTHING_DUE = np.array((NEVER, 0), AGENDA)
NEW_CLOCK = np.array((-NEVER, -NEVER, -NEVER, 0, -NEVER, -NEVER, NEVER, 0, -1), CLOCK)


@helper
def learn_gap(sensor: Row, gap: float) -> None:
    step = 1 + max(CADENCE_STEP, 64 / sensor.count**2)
    sensor.cadence = min(max(gap, sensor.cadence / step), sensor.cadence * step) if sensor.cadence else gap
    kept = 1 - math.log(2) * min(sensor.cadence / HALF_LIFE, 1 / HALF_LIFE_READINGS)
    for rank in range(3):
        sensor.gaps[rank] *= kept
        sensor.runs[rank] *= kept
    sensor.lag *= kept
    rank_in(sensor.gaps, gap)


@helper
def longest_gap(sensor: Row) -> int:
    """The longest that is still normal for this sensor."""
    return int(max(SHORTEST_SILENCE, SILENT_CADENCES * sensor.cadence, SILENT_GAPS * sensor.gaps[2]))


@helper
def silent_at(sensor: Row, rule: Row, windows: Array) -> int:
    if sensor.silent or sensor.trained:
        return NEVER
    if rule.silent_after == NEVER or (rule.silent_after == LEARNED and sensor.count < KNOWN_RHYTHM):
        return NEVER
    return deferred(sensor, windows, rule.silent_after or longest_gap(sensor))


@helper
def expires_at(sensor: Row, rule: Row) -> int:
    if sensor.trained:
        return NEVER
    silence = 0 if rule.silent_after == NEVER else rule.silent_after
    return int(sensor.time + min(max(rule.expire_after, EXPIRY_CADENCES * sensor.cadence, 2 * silence), NEVER / 2))


@helper
def schedule(sensor: Row, rule: Row, windows: Array, clock: Row, entry: Row) -> None:
    entry.due = min(silent_at(sensor, rule, windows), expires_at(sensor, rule), next_window(sensor, windows)[0] - 1)
    clock.due = min(clock.due, entry.due)


@helper
def advance(clock: Row, time: int, regular: bool) -> None:
    """A reading that keeps its sensor's rhythm moves the fleet's clock, and so do any three that agree."""
    reached = time if regular else min(time, clock.recent[0], clock.recent[1])
    clock.recent[0] = clock.recent[1]
    clock.recent[1] = time
    if reached > clock.time:
        clock.before = clock.time
        clock.time = reached


@helper
def witness(clock: Row, time: int, record: int) -> None:
    if record == clock.record:
        return
    clock.lowest = min(clock.lowest, time) if clock.records else time
    clock.record = record
    clock.records = (clock.records + 1) % WITNESS_RECORDS
    if clock.records == 0:
        clock.witnessed = max(clock.witnessed, clock.lowest)


@helper
def has_expired(sensor: Row, rule: Row, clock: Row, now: int) -> bool:
    return bool(min(clock.before, clock.witnessed, now) - int(2 * sensor.lag) > expires_at(sensor, rule))


def reached(clocks: Array) -> Array:
    """Each fleet's time, or its latest stamp while it has had too few readings to have one."""
    return np.where(clocks["time"] > -NEVER, clocks["time"], clocks["recent"][:, 1])


def run_on(clocks: Array, now: int) -> Array:
    """The clocks as they stand if nothing has come by `now`: a live fleet's goes on with the wall clock."""
    clocks, live = clocks.copy(), clocks["heard"] > 0
    quiet = np.maximum(now - clocks["heard"], 0)
    time = reached(clocks) + quiet
    witnessed = np.where(clocks["witnessed"] > -NEVER, clocks["witnessed"], clocks["lowest"]) + quiet
    for name, value in ("time", time), ("before", time), ("witnessed", np.where(quiet > LIVE, time, witnessed)):
        clocks[name][live] = value[live]
    return clocks


@helper
def follow_repeats(sensor: Row, rule: Row, reading: Row) -> None:
    """Mark the reading `frozen` once its value has repeated for too long. `since` is when it began."""
    value = reading.value
    if sensor.learning_count == 1:
        sensor.lowest = sensor.highest = value
        sensor.value = value
        sensor.changes = 0
        sensor.quantum = math.inf
        sensor.quanta = 0
    _allow_for_rounding(sensor, reading)
    if sensor.learning_count > 1 and value == sensor.value:
        sensor.repeats = min(sensor.repeats + 1, 2**31 - 1)
    else:
        if _in_mid_range(sensor):
            rank_in(sensor.runs, sensor.repeats)
        elif sensor.repeats > sensor.rest_repeats:
            sensor.rest = sensor.value
            sensor.rest_repeats = sensor.repeats
        sensor.value = value
        sensor.repeats = 0
        sensor.repeat_began = reading.time
        sensor.lowest = min(sensor.lowest, value)
        sensor.highest = max(sensor.highest, value)
        sensor.changes = min(sensor.changes + 1, LIVELY)
    reading.since = sensor.repeat_began
    if rule.stuck_after != LEARNED:
        reading.frozen = sensor.repeats >= rule.stuck_after
    elif sensor.repeats and reading.warm and sensor.changes >= LIVELY and _in_mid_range(sensor):
        first = sensor.runs[0]
        third = sensor.runs[2]
        limit = max(SHORTEST_STUCK, STUCK_RUNS * third, STUCK_RECORD * min(first, STUCK_RUNS * third))
        coarse = third >= COARSE_RUN and reading.time - sensor.learning_time < COARSE_TIME
        reading.frozen = sensor.repeats >= limit and not coarse
        reading.odd_repeat = sensor.repeats > STUCK_RUNS * third


@helper
def _allow_for_rounding(sensor: Row, reading: Row) -> None:
    """A flip of the last digit is no deviation. On a sensor with two values only, a full flip is."""
    if sensor.quanta >= KNOWN_QUANTUM:
        steps = 1.5 if sensor.highest - sensor.lowest > 1.5 * sensor.quantum else 0.5
        reading.least_deviation = max(reading.least_deviation, steps * sensor.quantum)
    step = abs(reading.value - sensor.value)
    if 0 < step < 0.99 * sensor.quantum:
        sensor.quantum = step
        sensor.quanta = 1
    elif 0 < step < 1.01 * sensor.quantum:
        sensor.quanta = min(sensor.quanta + 1, KNOWN_QUANTUM)


@helper
def _in_mid_range(sensor: Row) -> bool:
    resting = sensor.rest_repeats >= SHORTEST_STUCK and sensor.value == sensor.rest
    return bool(sensor.lowest < sensor.value < sensor.highest and not resting)


@helper
def mute(sensor: Row, start: int, end: int) -> None:
    """Its incidents end, so what is still wrong after the window has to be reported anew."""
    sensor.muted_at = start
    sensor.muted_until = end
    sensor.silent = False
    sensor.stuck = False


@kernel
def sweep(
    sensors: Array,
    agenda: Array,
    rules: Array,
    windows: Array,
    clocks: Array,
    latest: int,
    rows: Array,
    events: Array,
    times: Array,
) -> int:
    """List the sensors whose fleets' clocks have reached their deadlines or windows. None counts beyond `latest`."""
    found = 0
    for clock in clocks:
        clock.due = NEVER
    for row in range(len(sensors)):
        entry = agenda[row]
        if entry.due >= clocks[entry.fleet].time:
            clocks[entry.fleet].due = min(clocks[entry.fleet].due, entry.due)
            continue
        sensor = sensors[row]
        if sensor.count == 0:
            entry.due = NEVER
            continue
        rule = rules[sensor.rule]
        clock = clocks[sensor.fleet]
        lag = int(2 * sensor.lag)
        time = min(clock.time, latest) - lag
        expires = expires_at(sensor, rule)
        for _ in range(MOST_EVENTS - 1):
            silent, (start, end) = silent_at(sensor, rule, windows), next_window(sensor, windows)
            if time <= min(silent, start - 1):
                break
            rows[found] = row
            events[found] = SILENT if silent < start else MAINTAINED
            times[found] = min(silent, start)
            found += 1
            sensor.silent = True
            if start <= silent:
                mute(sensor, start, end)
        if has_expired(sensor, rule, clock, latest):
            rows[found] = row
            events[found] = EXPIRED
            times[found] = expires
            found += 1
        else:
            schedule(sensor, rule, windows, clock, entry)
    return found
