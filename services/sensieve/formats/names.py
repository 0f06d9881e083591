"""What people call the time, the sensor and the value, in a file's header or a record's keys."""

import re
from collections.abc import Iterable

# Each of these three is in order of preference.
TIME_NAMES = (
    "timestamp",
    "time",
    "datetime",
    "date",
    "ts",
    "t",
    "last_changed",
    "unix_time",
    "epoch",
    "year",
    "zeit",
    "datum",
)
ID_NAMES = (
    "sensor_id",
    "sensor",
    "sensor_name",
    "entity_id",
    "series",
    "device_id",
    "device",
    "meter_id",
    "meter",
    "tag",
    "tag_name",
    "tag_id",
    "var_name",
    "point",
)
VALUE_NAMES = ("value", "state", "reading", "val", "var_value")

BOOKKEEPING = ("epoch", "seq", "sequence", "qos", "retain", "dup")  # whole numbers about a message, not a sensor
NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\\n", "<na>", "nat"]  # in lower case

_BEFORE_FINAL_ID = re.compile(r"(?<=[a-z])(?=I[dD]$)")  # as in sensorId
_BETWEEN_WORDS = re.compile(r"[\W_]+")


def key_of(name: str) -> str:
    """Return a name in lower case, with underscores between its words.

    >>> key_of("Sensor ID"), key_of("sensorId"), key_of("sensor-id")
    ('sensor_id', 'sensor_id', 'sensor_id')
    """
    lower = _BEFORE_FINAL_ID.sub("_", name).casefold()
    return _BETWEEN_WORDS.sub("_", lower).strip("_")


def find(names: Iterable[str], *keys: str) -> str | None:
    """Return the name that spells one of `keys`, or None. An earlier key wins, and then an earlier name.

    >>> find(["Date", "Time Stamp", "Flow"], "timestamp", "date")
    'Time Stamp'
    """
    by_letters: dict[str, str] = {}
    for name in names:
        by_letters.setdefault(key_of(name).replace("_", ""), name)
    for key in keys:
        letters = key.replace("_", "")
        if letters in by_letters:
            return by_letters[letters]
    return None
