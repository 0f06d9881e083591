"""The row that stands for one reading on its way through both stages."""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.state.migrations import Added
from sensieve.core.times import HOUR
from sensieve.protocol.moments import EARLY_PARTS, PEER_WINDOWS

# The content stage fills one row for each accepted reading, and forwards some of them as candidates.
# The names are stored with waiting candidates, so a change here needs a step in SCORED_MIGRATIONS.
SCORED = np.dtype(
    [
        ("position", "i8"),  # in its topic or file; see Batch
        ("time", "i8"),
        ("local", "i8"),  # on the sensor's own wall clock, with the allowance for early stamps added
        ("due", "i8"),  # the end of its moment; see moments.py
        ("since", "i8"),  # when its value last changed; for news of a silence, when the sensor was last heard
        ("count", "i8"),  # of the sensor's accepted readings, with this one
        ("id_hash", "u8"),  # of the sensor's id
        ("gap", "f8"),  # the time since the sensor's previous reading
        ("cadence", "f8"),  # the sensor's typical gap
        ("value", "f8"),  # for a cumulative meter, the usage per hour
        ("register", "f8"),  # what such a meter read; NaN for other sensors
        ("expected", "f8"),
        ("lower", "f8"),  # the lower edge of the band of normal values
        ("upper", "f8"),
        ("score", "f8"),  # 1 or more is anomalous; NaN while the sensor warms up
        ("usual", "f8"),  # the sensor's value at this time of the week
        ("scale", "f8"),  # the detector's standard deviation
        ("deviation", "f8"),  # the signed size of what `signal` saw
        ("least_deviation", "f8"),  # a smaller one is no anomaly, by the rule or by the sensor's resolution
        ("direction", "i1"),  # in which the rule cares about deviations: 1 for up, -1 for down, 0 for both
        ("rest", "f4"),  # how far a Sunday at this hour is from `usual`
        ("drift", "f4"),  # the signed score of its level's drift
        ("rung", "u1"),  # its window in PEER_WINDOWS
        ("peer", "?"),  # it counts in its fleet's summary
        ("moved", "i1"),  # 1 for up and -1 for down, if by enough to be part of a fleet-wide event
        ("witness", "?"),  # it is calm, and is forwarded only in case all others have moved
        ("shared", "?"),  # its sensor's stream is a covariate of others
        ("joins", "?"),  # its rule names covariates, which the context stage looks up
        ("covariate", "f4"),  # for a detector that takes one itself; else NaN
        ("forecast", "f8"),  # of the next reading, if its rule cleanses; else NaN
        ("health", "f4"),  # a machine's health index; NaN for a sensor
        ("probe", "?"),  # it is no reading, but asks the detector what it would expect at this time
        ("weight", "f4"),  # how many readings it stands for when profiles learn
        ("history", "u1"),  # what `usual` rests on: NO_HISTORY, SOME_HISTORY or FULL_HISTORY
        ("detector", "u1"),  # its place in the registry of detectors
        ("variant", "u4"),  # which plug-in, or which model for machines
        ("signal", "u1"),  # what gave the score; see signals.py
        ("event", "u1"),  # see news.py
        ("warm", "?"),  # the warm-up is over, so it has a score
        ("afresh", "?"),  # it is the detector's first reading of this sensor
        ("muted", "?"),  # it falls in a maintenance window
        ("flagged", "?"),  # the content stage scored it 1 or more, whatever became of that
        ("ground", "u1"),  # what decided the context stage's verdict; see grounds.py
        ("odd_repeat", "?"),  # its value has repeated for longer than this sensor's values do
        ("frozen", "?"),  # the detector must predict it but not learn it, as for a stuck sensor
    ]
)

SCORED_MIGRATIONS = (
    Added("covariate", np.nan),
    Added("forecast", np.nan),
    Added("health", np.nan),
    Added("probe", False),
    Added("variant", 0),
    Added("muted", False),
    Added("flagged", lambda rows: rows["score"] >= 1),
    Added("ground", 0),
)

# The values of `history`.
NO_HISTORY = 0
SOME_HISTORY = 1  # enough to clear a flag
FULL_HISTORY = 2  # enough to raise a reading that the content stage let pass

LARGEST_SCORE = 1e9  # scores stay finite, whatever a sensor sends

# An incident ends with a normal reading this many after its last anomalous one. The content stage forwards that one.
CALM_READINGS = 6


@helper
def residual(reading: Row) -> float:
    """Return how far a reading is from its usual value, in its detector's standard deviations."""
    return float((reading.value - reading.usual) / reading.scale)


def as_sent(readings: Row, name: str) -> Array:
    """Return a field in the terms that the sensor uses. For a cumulative meter that is the register, not the usage.

    This meter read 130 after using 30 in an hour, where 10 was expected:

    >>> row = np.zeros((), SCORED)
    >>> row[["register", "value", "expected", "gap"]] = (130, 30, 10, HOUR)
    >>> float(as_sent(row, "expected"))
    110.0
    """
    with np.errstate(invalid="ignore"):
        register = readings["register"] + (readings[name] - readings["value"]) * readings["gap"] / HOUR
    is_gauge = np.isnan(readings["register"])
    return np.asarray(np.where(is_gauge, readings[name], register))


def local_offset(readings: Array) -> Array:
    """Return how far each reading's time zone is ahead of UTC, in microseconds."""
    allowance = PEER_WINDOWS[readings["rung"]] // EARLY_PARTS
    return np.asarray(readings["local"] - readings["time"] - allowance)
