"""What people call the time, the sensor and the value, in a file's header or a record's keys."""

import re
from collections.abc import Iterable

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
NO_VALUE = ["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\\n", "<na>", "nat"]


def key_of(name: str) -> str:
    """A name in any letter case and spelling: "Sensor ID", "sensorId" and "sensor-id" are all sensor_id."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=I[dD]$)", "_", name).casefold()).strip("_")


def find(names: Iterable[str], *keys: str) -> str | None:
    """The first of `names` that goes by one of these."""
    by_key = {key_of(name).replace("_", ""): name for name in reversed(list(names))}
    return next((by_key[bare] for key in keys if (bare := key.replace("_", "")) in by_key), None)
