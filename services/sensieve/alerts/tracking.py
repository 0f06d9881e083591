"""Decides which readings open and end each sensor's incidents.

An incident ends on its own sensor's evidence, never because time has passed or other sensors have reported.
"""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import HOUR
from sensieve.protocol.news import SHIFTED, SILENT
from sensieve.protocol.scored import CALM_READINGS
from sensieve.protocol.signals import IS_SLOW, STUCK

# The kinds of incident. A sensor can have one of each open.
ANOMALY_KIND = 0  # its readings score 1 or more
STUCK_KIND = 1  # its value does not change
SILENT_KIND = 2  # it sends nothing
ODD_KIND = 3  # its usual week is unlike its profile's; see `Incidents.set_odd`
KINDS = ("anomaly", "stuck", "silent", "odd")  # their names

# What a reading can do to an incident.
OPENS = 0
ENDS = 1
BECOMES_SHIFT = 2  # the detector has accepted the anomaly as the new normal

# One change to one incident.
CHANGE = np.dtype(
    [
        ("reading", "i8"),  # the index of the reading that caused it
        ("kind", "i8"),
        ("action", "i8"),  # OPENS, ENDS or BECOMES_SHIFT
        ("ended_at", "i8"),  # with ENDS only
    ]
)
MOST_CHANGES = 5  # from one reading: it ends a silence, a stuck value and an anomaly, and opens one that is a shift

# A sensor that keeps relapsing must stay calm for longer each time, so that it cannot flood the operator.
# An incident is a *relapse* if it opens within so many readings of the last anomalous one, or within so much time.
RELAPSE_READINGS = 100
RELAPSE_TIME = 6 * HOUR
FREE_RELAPSES = 4  # incidents in a row that end after the usual CALM_READINGS
CALM_FACTOR = 4  # the next needs four times the calm, and the one after that sixteen times
MORE_STEPS = 1  # how often the calm grows after the first time
WORSE = 1.25  # a relapse that passes the incident's worst score by this factor fires all the same

STILL_ON = 0.8  # a slow signal hovers about its threshold, and keeps its incident open down to this score

# The columns of a member's `latest`.
LATEST_VALUE = 0
LATEST_EXPECTED = 1
LATEST_LOWER = 2
LATEST_UPPER = 3
LATEST_SCORE = 4
LATEST_COLUMNS = 5

# This package's part of a member's row.
FIELDS = [
    ("open", "u1", (len(KINDS),)),  # by kind: 1 while such an incident is open
    ("seen_time", "i8"),  # of its latest reading, once `seen`
    ("seen", "?"),
    ("last_count", "i8"),  # of its latest anomalous reading
    ("last_time", "i8"),  # of that reading
    ("worst", "f4"),  # the highest score of its anomaly, which fades towards 1
    ("relapses", "u1"),  # in a row
    ("stuck_since", "i8"),  # when the value at which it is stuck first came
    ("silent_since", "i8"),  # when it was last heard before its latest silence
    ("muted_at", "i8"),  # when its latest maintenance window began, or 0
    ("latest", "f8", (LATEST_COLUMNS,)),  # its latest reading, for the metrics
]


def track(members: Array, member_rows: Array, readings: Array) -> Array:
    """Open and end incidents in `members` by these judged readings, and return the CHANGE rows in order."""
    changes = np.empty(MOST_CHANGES * len(readings), CHANGE)
    count = _track(members, member_rows, readings, changes)
    return changes[:count]


@helper
def calm_needed(relapses: int) -> int:
    """Return how many readings after its last anomalous one an incident can end.

    >>> [calm_needed(relapses) for relapses in range(6)]
    [6, 6, 6, 6, 24, 96]
    """
    needed = CALM_READINGS
    for _ in range(FREE_RELAPSES, relapses + 1):
        needed *= CALM_FACTOR
    return needed


@kernel
def _track(members: Array, member_rows: Array, readings: Array, changes: Array) -> int:
    """Fill `changes` from its start, and return their number.

    The helpers below append to `changes`. Each takes `count`, the number of rows so far, and returns the new number.
    """
    count = 0
    for i in range(len(readings)):
        member = members[member_rows[i]]
        reading = readings[i]
        first = count
        if reading.event == SILENT:
            count = _track_silence(member, reading, changes, count)
        else:
            count = _track_reading(member, reading, changes, count)
        for number in range(first, count):
            changes[number].reading = i
    return count


@helper
def _track_silence(member: Row, news: Row, changes: Array, count: int) -> int:
    """Open an incident for news of a silence, unless a replay has brought that news again."""
    is_known = member.seen and (news.since < member.seen_time or news.since == member.silent_since)
    is_before_maintenance = member.muted_at != 0 and news.time <= member.muted_at
    if is_known or is_before_maintenance or member.open[SILENT_KIND]:
        return count
    member.silent_since = news.since
    return _open(member, SILENT_KIND, changes, count)


@helper
def _track_reading(member: Row, reading: Row, changes: Array, count: int) -> int:
    _note_latest(member, reading)
    if member.open[SILENT_KIND] and reading.time > member.silent_since:
        count = _end(member, SILENT_KIND, reading.time, changes, count)
    if member.open[STUCK_KIND] and reading.since != member.stuck_since:
        count = _end(member, STUCK_KIND, reading.time, changes, count)

    if reading.signal == STUCK:
        return _track_stuck(member, reading, changes, count)

    if reading.score >= 1:
        count = _track_anomalous(member, reading, changes, count)
    elif member.open[ANOMALY_KIND]:
        count = _track_calm(member, reading, changes, count)
    if reading.event == SHIFTED and member.open[ANOMALY_KIND]:
        count = _append(ANOMALY_KIND, BECOMES_SHIFT, 0, changes, count)
    return count


@helper
def _note_latest(member: Row, reading: Row) -> None:
    member.seen = True
    member.seen_time = reading.time
    member.latest[LATEST_VALUE] = reading.value
    member.latest[LATEST_EXPECTED] = reading.expected
    member.latest[LATEST_LOWER] = reading.lower
    member.latest[LATEST_UPPER] = reading.upper
    member.latest[LATEST_SCORE] = reading.score


@helper
def _track_stuck(member: Row, reading: Row, changes: Array, count: int) -> int:
    """Open an incident for a stuck value. It takes the place of an open anomaly, which now has a better name."""
    if member.open[STUCK_KIND]:
        return count
    if member.open[ANOMALY_KIND]:
        count = _end(member, ANOMALY_KIND, member.last_time, changes, count)
    member.stuck_since = reading.since
    return _open(member, STUCK_KIND, changes, count)


@helper
def _track_anomalous(member: Row, reading: Row, changes: Array, count: int) -> int:
    """Let an anomalous reading join the open incident, or open a new one."""
    calm_for = reading.count - member.last_count
    fading = 0.5 ** (max(calm_for, 0) / RELAPSE_READINGS)
    member.worst = 1 + (member.worst - 1) * fading

    is_worse_relapse = calm_for > CALM_READINGS and reading.score > WORSE * member.worst
    if member.open[ANOMALY_KIND] and is_worse_relapse:
        count = _end(member, ANOMALY_KIND, member.last_time, changes, count)

    if not member.open[ANOMALY_KIND]:
        if _is_relapse(member, reading, calm_for):
            member.relapses = min(member.relapses + 1, FREE_RELAPSES + MORE_STEPS)
        else:
            member.relapses = 0
        member.worst = 0.0
        count = _open(member, ANOMALY_KIND, changes, count)

    member.worst = max(member.worst, reading.score)
    member.last_count = reading.count
    member.last_time = reading.time
    return count


@helper
def _is_relapse(member: Row, reading: Row, calm_for: int) -> bool:
    has_had_incident = member.last_count > 0
    limit = max(RELAPSE_READINGS, RELAPSE_TIME / reading.cadence, 2 * calm_needed(member.relapses))
    return bool(has_had_incident and 0 < calm_for < limit)


@helper
def _track_calm(member: Row, reading: Row, changes: Array, count: int) -> int:
    """End the open anomaly, if this normal reading comes long enough after the last anomalous one."""
    if reading.score >= STILL_ON and IS_SLOW[reading.signal]:
        member.last_count = reading.count
        return count
    calm_for = reading.count - member.last_count
    started_afresh = calm_for < 0  # a count falls only when the content stage starts a sensor afresh
    if started_afresh or calm_for >= calm_needed(member.relapses):
        return _end(member, ANOMALY_KIND, member.last_time, changes, count)
    return count


@helper
def _open(member: Row, kind: int, changes: Array, count: int) -> int:
    member.open[kind] = 1
    return _append(kind, OPENS, 0, changes, count)


@helper
def _end(member: Row, kind: int, ended_at: int, changes: Array, count: int) -> int:
    member.open[kind] = 0
    return _append(kind, ENDS, ended_at, changes, count)


@helper
def _append(kind: int, action: int, ended_at: int, changes: Array, count: int) -> int:
    change = changes[count]
    change.kind = kind
    change.action = action
    change.ended_at = ended_at
    return count + 1
