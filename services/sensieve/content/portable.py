"""One sensor's state on its own, free of any partition. `sensieve train` stores sensors so, and `explain` reads one."""

from msgspec import field

from sensieve import detectors
from sensieve.content.machines import PREFIX
from sensieve.content.sensor_row import SENSOR, SENSOR_MIGRATIONS
from sensieve.core.state.fields import Fields, StoredStruct
from sensieve.core.state.packing import Packed, unpack
from sensieve.core.state.table import read_row
from sensieve.core.state.texts import read_text
from sensieve.detectors.base import BatchDetector

# The names under which a partition stores its sensors.
SENSOR_TABLE = "sensor"
ID_COLUMN = "sensor.id"
REPORTED_COLUMN = "sensor.reported"
FLEET_COLUMN = "sensor.fleet"


class PortableSensor(StoredStruct):
    """All that a partition has of one sensor."""

    sensor: Packed  # one SENSOR row
    detector: Packed  # one row of its detector's state
    reported: str  # the text in its first reading's context, as JSON
    fleet: str  # that last heard from it
    machine: dict[str, bytes] = field(default_factory=dict)  # if it is a machine, that one's fields


def detector_table(kind: type[BatchDetector]) -> str:
    """Return the name under which a partition stores the state of this kind of detector."""
    return f"detector.{kind.name}"


def read_sensor(fields: Fields, sensor_id: str, row: int) -> PortableSensor | None:
    """Return one sensor of a stored partition, or None if it is not in this row. Only a few pages are looked up.

    A machine comes with its model, but without the samples that it would be fitted on again.
    """
    if read_text(ID_COLUMN, row, fields) != sensor_id:
        return None
    packed = read_row(SENSOR_TABLE, row, fields)
    [sensor] = unpack(packed, SENSOR, SENSOR_MIGRATIONS)
    table = detector_table(detectors.REGISTRY[sensor["detector"]])
    machine = {}
    for part in "head", "model":
        if data := fields.get(f"{PREFIX}/{sensor_id}/{part}"):
            machine[part] = data
    return PortableSensor(
        sensor=packed,
        detector=read_row(table, int(sensor["slot"]), fields),
        reported=read_text(REPORTED_COLUMN, row, fields),
        fleet=read_text(FLEET_COLUMN, row, fields),
        machine=machine,
    )
