"""Fleets and sensors as they stand in Redis, for commands that show them."""

from sensieve.config import Config
from sensieve.content.sensors import Sensors
from sensieve.context.fleet import Fleet
from sensieve.context.stage import ContextStage
from sensieve.store.checkpoint_reader import readers
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained


def load_fleets(config: Config) -> dict[str, Fleet]:
    """Each fleet as of its latest checkpoint, or as trained if no worker has met it yet."""
    connection = Connection(config.settings)
    fleets: dict[str, Fleet] = {}
    for fields in (reader.fields_where(bool) for reader in readers(connection, "context")):
        fleets |= ContextStage(config, fields).fleets
    trained = Trained(connection)
    unmet = ContextStage(config)
    for name, exported in trained.fleets([name for name in trained.fleet_names() if name not in fleets]).items():
        unmet.adopt(name, exported)
    return dict(sorted((fleets | unmet.fleets).items()))


def load_sensor(config: Config, sensor_id: str) -> Sensors | None:
    """The partition that holds this sensor, or the sensor alone as trained."""
    connection = Connection(config.settings)
    for fields in (reader.fields_where(bool) for reader in readers(connection, "content")):
        if sensor_id in (sensors := Sensors(config, fields)).table.row_of:
            return sensors
    sensors = Sensors(config, {})
    sensors.adopt(Trained(connection).sensors([sensor_id]))
    return sensors if len(sensors.table) else None
