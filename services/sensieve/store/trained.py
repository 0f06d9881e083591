"""What `sensieve train` leaves for the workers.

It is stored by sensor and by fleet, not by partition, because only the sensors' own producers know
which partition each will use. A worker takes up an entry when it first meets that sensor or fleet.
"""

from collections.abc import Mapping, Sequence

from msgspec import msgpack

from sensieve.core.state.fields import FORMAT, Fields
from sensieve.store.connection import Connection
from sensieve.store.validation import check_format

ENTRIES_PER_CALL = 1000


class Trained:
    """A Redis hash with the fields `sensor/ID` and `fleet/NAME`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._key = f"{connection.prefix}:trained"

    def save(self, sensors: Mapping[str, bytes], fleets: Mapping[str, Fields]) -> None:
        """Store what `Sensors.export` and `Fleet.export` gave. Entries of other sensors and fleets stay."""
        entries = [(f"fleet/{name}", msgpack.encode(fields)) for name, fields in fleets.items()]
        entries += [(f"sensor/{sensor_id}", data) for sensor_id, data in sensors.items()]
        with self._connection.use(self._key) as client:
            check_format(client.hget(self._key, "format"), self._key)
            for start in range(0, len(entries), ENTRIES_PER_CALL):
                part = dict(entries[start : start + ENTRIES_PER_CALL])
                client.hset(self._key, mapping={**part, "format": FORMAT})

    def sensors(self, ids: Sequence[str]) -> dict[str, bytes]:
        """Return the entries of those of these sensors that have one."""
        return self._get("sensor", ids)

    def fleets(self, names: Sequence[str]) -> dict[str, Fields]:
        """Return the entries of those of these fleets that have one."""
        return {name: msgpack.decode(data) for name, data in self._get("fleet", names).items()}

    def fleet_names(self) -> list[str]:
        with self._connection.use(self._key) as client:
            fields = {field for field, _ in client.hscan_iter(self._key, "fleet/*", ENTRIES_PER_CALL)}
        return sorted(field.decode().removeprefix("fleet/") for field in fields)

    def _get(self, kind: str, names: Sequence[str]) -> dict[str, bytes]:
        found: list[bytes | None] = []
        for start in range(0, len(names), ENTRIES_PER_CALL):
            fields = [f"{kind}/{name}" for name in names[start : start + ENTRIES_PER_CALL]]
            with self._connection.use(self._key, quick=True) as client:  # a worker's main loop waits for this
                stored_format, *part = client.hmget(self._key, ["format", *fields])
            check_format(stored_format, self._key)
            found += part
        return {name: data for name, data in zip(names, found, strict=True) if data is not None}
