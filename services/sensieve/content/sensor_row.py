"""The content stage's row for one sensor. Each step of the stage adds the fields that it keeps.

A detector's own state is elsewhere, in a table for its kind. The names here are stored, so a change needs a step in
SENSOR_MIGRATIONS.
"""

import numpy as np

from sensieve.content import maintenance, meters, signature, silence, stuck, watch_list
from sensieve.core.state.migrations import Added

NO_SLOT = -1

_FIELDS = [
    ("id_hash", "u8"),
    ("time", "i8"),  # of the latest reading
    ("time_before", "i8"),  # of the one before, if the latest came after an unusual gap; else the same
    ("doubted", "?"),  # the last stamp was refused as too far ahead
    ("count", "i8"),  # of its accepted readings
    ("learning_time", "i8"),  # when its detector last started afresh
    ("learning_count", "i8"),  # of its readings since then
    ("warm", "?"),  # its warm-up is over
    ("follow_up", "i8"),  # the count of the reading that can end an incident
    ("shared", "?"),  # some rule names it as a covariate
    ("rule", "i4"),  # an index into the configuration's rules
    ("zone", "i4"),  # an index into `Sensors.zones`
    ("fleet", "i4"),  # an index into `Sensors.fleets`
    ("detector", "u1"),  # an index into the registry of detectors
    ("variant", "u4"),  # which plug-in, or which model for machines
    ("slot", "i8"),  # its row in the detector's table
]

# The signature's fields come last, since they end with long tables that few readings need.
SENSOR = np.dtype(
    _FIELDS + silence.FIELDS + stuck.FIELDS + meters.FIELDS + watch_list.FIELDS + maintenance.FIELDS + signature.FIELDS
)

SENSOR_MIGRATIONS = (
    Added("variant", 0),
    Added("watched", False),
    Added("windows", 0),
    Added("muted_until", 0),
    Added("muted_at", 0),
    Added("relearned", 0),
)
