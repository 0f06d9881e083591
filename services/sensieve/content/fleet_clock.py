"""Each fleet's event time in one partition.

A silent sensor sends no stamp, so its silence is measured by the stamps of the others in its fleet. One wrong stamp
must not make them all silent, so the clock moves only on evidence. When a live fleet sends nothing at all, its
clock goes on with the wall clock.
"""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.state.migrations import Added
from sensieve.core.times import MINUTE, NEVER

LIVE = 10 * MINUTE  # a fleet is live if its stamps are this close to the wall clock
CONFIRMING_RECORDS = 8  # must reach a time before it expires a sensor, so that no one record can wipe what was learned
NO_RECORD = -1

# One row for each fleet.
CLOCK = np.dtype(
    [
        ("time", "i8"),  # that the fleet has reached
        ("before", "i8"),  # the previous value of `time`
        ("recent", "i8", (2,)),  # the stamps of the last two readings
        ("heard", "i8"),  # the wall clock at the last reading if the fleet was live, and else 0
        ("due", "i8"),  # no sensor's deadline is earlier
        ("witnessed", "i8"),  # the confirmed time: one that CONFIRMING_RECORDS records in a row have reached
        ("lowest", "i8"),  # the earliest stamp in the present run of records
        ("records", "i8"),  # how many are in that run
        ("record", "i8"),  # the last of them
    ]
)
CLOCK_MIGRATIONS = (Added("witnessed", -NEVER), Added("lowest", NEVER), Added("records", 0), Added("record", NO_RECORD))

# The columns of `recent`.
OLDER = 0
NEWER = 1


def new_clocks(count: int) -> Array:
    """Return the clocks of fleets that have had no reading."""
    clocks = np.zeros(count, CLOCK)
    for name in "time", "before", "recent", "due", "witnessed":
        clocks[name] = -NEVER
    clocks["lowest"] = NEVER
    clocks["record"] = NO_RECORD
    return clocks


@helper
def advance(clock: Row, time: int, is_regular: bool) -> None:
    """Take in a reading's stamp. One that keeps its sensor's rhythm moves the clock, and so do any three in a row."""
    believed = time if is_regular else min(time, clock.recent[OLDER], clock.recent[NEWER])
    clock.recent[OLDER] = clock.recent[NEWER]
    clock.recent[NEWER] = time
    if believed > clock.time:
        clock.before = clock.time
        clock.time = believed


@helper
def confirm(clock: Row, time: int, record: int) -> None:
    """Count a reading towards the confirmed time. Only the first reading of each record counts."""
    if record == clock.record:
        return
    clock.record = record
    clock.lowest = min(clock.lowest, time) if clock.records else time
    clock.records += 1
    if clock.records == CONFIRMING_RECORDS:
        clock.witnessed = max(clock.witnessed, clock.lowest)
        clock.records = 0


def reached(clocks: Array) -> Array:
    """Return each fleet's time, or its latest stamp while it has had too few readings to have a time."""
    return np.where(clocks["time"] > -NEVER, clocks["time"], clocks["recent"][:, NEWER])


def run_on(clocks: Array, now: int) -> Array:
    """Return a copy of the clocks as they stand if nothing has come by the wall-clock time `now`."""
    quiet = np.maximum(now - clocks["heard"], 0)
    time = reached(clocks) + quiet
    confirmed = np.where(clocks["witnessed"] > -NEVER, clocks["witnessed"], clocks["lowest"]) + quiet
    confirmed = np.where(quiet > LIVE, time, confirmed)

    later = clocks.copy()
    live = clocks["heard"] > 0
    later["time"][live] = time[live]
    later["before"][live] = time[live]
    later["witnessed"][live] = confirmed[live]
    return later
