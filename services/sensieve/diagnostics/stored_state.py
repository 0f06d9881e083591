"""Sensors and fleets as they stand in Redis, for commands that show them. Only the parts that they show are read."""

from functools import partial

from msgspec import msgpack

from sensieve.config import Config
from sensieve.content.portable import ID_COLUMN, read_sensor
from sensieve.content.sensors import Sensors
from sensieve.context.fleet import Fleet
from sensieve.context.stage import ContextStage
from sensieve.store.checkpoint_reader import CheckpointReader, readers
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained
from sensieve.store.validation import damage_named

# How the names of a fleet's parts begin that tell of its members. Its Gaussians and its waiting candidates do not.
SHOWN_PARTS = ("member", "profiles", "covariates")


def load_sensor(config: Config, connection: Connection, sensor_id: str) -> Sensors | None:
    """Return a partition that has just this sensor: as of its latest checkpoint, or else as it was trained."""
    sensors = Sensors(config, {})
    for reader in readers(connection, "content"):
        if exported := _read_sensor(reader, sensor_id):
            with damage_named(reader.key):
                sensors.adopt({sensor_id: exported})
            return sensors
    sensors.adopt(Trained(connection).sensors([sensor_id]))
    return sensors if len(sensors.table) else None


def load_fleets(config: Config, connection: Connection | None = None, only: str | None = None) -> dict[str, Fleet]:
    """Return each fleet's members, profiles and sensors' incidents, or `only` one fleet's.

    They are as of the latest checkpoint, or as they were trained if no worker has met the fleet yet.
    """
    connection = connection or Connection(config.settings)
    fleets: dict[str, Fleet] = {}
    for reader in readers(connection, "context"):
        fields = reader.fields_where(partial(_is_shown, only=only))
        with damage_named(reader.key):
            fleets |= ContextStage(config, fields).fleets

    trained = Trained(connection)
    names = trained.fleet_names() if only is None else [only]
    unmet = ContextStage(config)
    for name, exported in trained.fleets([name for name in names if name not in fleets]).items():
        unmet.adopt(name, exported)
    return dict(sorted((fleets | unmet.fleets).items()))


def _read_sensor(reader: CheckpointReader, sensor_id: str) -> bytes | None:
    """Between the two reads, the worker may forget the sensor, or give it another row. Then it is looked for again."""
    while (row := reader.find_text(ID_COLUMN, sensor_id)) is not None:
        portable = reader.read(partial(read_sensor, sensor_id=sensor_id, row=row))
        if portable:
            return msgpack.encode(portable)
    return None


def _is_shown(field: str, only: str | None) -> bool:
    if not field.startswith("fleet/"):
        return False
    fleet, _, part = field.removeprefix("fleet/").rpartition("/")
    return part.startswith(SHOWN_PARTS) and only in (None, fleet)
