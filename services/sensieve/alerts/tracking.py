"""Which readings open and end each sensor's incidents.

An incident ends on its own sensor's evidence, never because time has passed or other sensors have reported.
"""

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import HOUR
from sensieve.protocol.news import SHIFTED, SILENT
from sensieve.protocol.scored import CALM_READINGS
from sensieve.protocol.signals import IS_SLOW, STUCK

KINDS = ("anomaly", "stuck", "silent", "odd")  # a sensor can have one of each open
ANOMALY_KIND, STUCK_KIND, SILENT_KIND, ODD_KIND = range(len(KINDS))
OPENS, ENDS, BECOMES_SHIFT = range(3)

# A sensor that keeps relapsing must stay calm for longer each time, so that it cannot flood the operator.
RELAPSE_READINGS = 100
RELAPSE_TIME = 6 * HOUR
FREE_RELAPSES = 4
MORE_STEPS = 1  # the next needs four times the calm, and the one after that sixteen times
WORSE = 1.25  # a relapse that passes the incident's worst score by this factor is news all the same
STILL_ON = 0.8  # a slow signal hovers about its bar, and keeps its incident open down to this score

FIELDS = [
    ("open", "u1", (len(KINDS),)),
    ("seen_time", "i8"),  # of the latest reading, once `seen`
    ("seen", "?"),
    ("last_count", "i8"),  # of the latest anomalous reading
    ("last_time", "i8"),
    ("worst", "f4"),
    ("relapses", "u1"),
    ("stuck_since", "i8"),
    ("silent_since", "i8"),
    ("muted_at", "i8"),  # when its latest maintenance window began, or 0
    ("latest", "f8", (5,)),  # value, expected, lower, upper and score, for the metrics
]


@kernel
def track(members: Array, rows: Array, readings: Array, changes: Array) -> int:
    """List changes as rows of (reading, kind, change, time of ending), and return their number."""
    found = 0
    for i in range(len(rows)):
        member = members[rows[i]]
        reading = readings[i]
        if reading.event == SILENT:
            repeat = member.seen and (reading.since < member.seen_time or reading.since == member.silent_since)
            repeat = repeat or (member.muted_at and reading.time <= member.muted_at)
            if not repeat and not member.open[SILENT_KIND]:
                member.silent_since = reading.since
                found = _change(member, changes, found, i, SILENT_KIND, OPENS, 0)
            continue
        member.seen = True
        member.seen_time = reading.time
        for place, number in enumerate((reading.value, reading.expected, reading.lower, reading.upper, reading.score)):
            member.latest[place] = number
        if member.open[SILENT_KIND] and reading.time > member.silent_since:
            found = _change(member, changes, found, i, SILENT_KIND, ENDS, reading.time)
        if member.open[STUCK_KIND] and reading.since != member.stuck_since:
            found = _change(member, changes, found, i, STUCK_KIND, ENDS, reading.time)
        if reading.signal != STUCK:
            found = _track_anomaly(member, reading, changes, found, i)
        elif not member.open[STUCK_KIND]:
            if member.open[ANOMALY_KIND]:  # now it has a better name
                found = _change(member, changes, found, i, ANOMALY_KIND, ENDS, member.last_time)
            member.stuck_since = reading.since
            found = _change(member, changes, found, i, STUCK_KIND, OPENS, 0)
    return found


@helper
def _track_anomaly(member: Row, reading: Row, changes: Array, found: int, i: int) -> int:
    calm_for = reading.count - member.last_count
    needed = CALM_READINGS << 2 * max(member.relapses - FREE_RELAPSES + 1, 0)
    if reading.score >= 1:
        member.worst = 1 + (member.worst - 1) * 0.5 ** (max(calm_for, 0) / RELAPSE_READINGS)
        if member.open[ANOMALY_KIND] and calm_for > CALM_READINGS and reading.score > WORSE * member.worst:
            found = _change(member, changes, found, i, ANOMALY_KIND, ENDS, member.last_time)
        if not member.open[ANOMALY_KIND]:
            relapse = member.last_count > 0 and 0 < calm_for < max(
                RELAPSE_READINGS, RELAPSE_TIME / reading.cadence, 2 * needed
            )
            member.relapses = min(member.relapses + 1, FREE_RELAPSES + MORE_STEPS) if relapse else 0
            member.worst = 0.0
            found = _change(member, changes, found, i, ANOMALY_KIND, OPENS, 0)
        member.worst = max(member.worst, reading.score)
        member.last_count = reading.count
        member.last_time = reading.time
    elif member.open[ANOMALY_KIND] and reading.score >= STILL_ON and IS_SLOW[reading.signal]:
        member.last_count = reading.count
    # A count that has fallen means that the content stage has started this sensor afresh.
    elif member.open[ANOMALY_KIND] and not 0 <= calm_for < needed:
        found = _change(member, changes, found, i, ANOMALY_KIND, ENDS, member.last_time)
    if reading.event == SHIFTED and member.open[ANOMALY_KIND]:
        found = _change(member, changes, found, i, ANOMALY_KIND, BECOMES_SHIFT, 0)
    return found


@helper
def _change(member: Row, changes: Array, found: int, i: int, kind: int, change: int, ended: int) -> int:
    member.open[kind] = change != ENDS
    changes[found, 0] = i
    changes[found, 1] = kind
    changes[found, 2] = change
    changes[found, 3] = ended
    return found + 1
