"""What `sensieve train` leaves for the workers.

It is stored by sensor and by fleet, not by partition, because only the sensors' own producers know
which partition each will use. A worker takes up an entry when it first meets that sensor or fleet.
"""

from collections.abc import Mapping, Sequence
from itertools import islice

from msgspec import msgpack

from sensieve.core.state.fields import FORMAT, Fields
from sensieve.store.connection import Connection, check_format

ENTRIES_PER_CALL = 1000


class Trained:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._key = f"{connection.prefix}:trained"

    def save(self, sensors: Mapping[str, bytes], fleets: Mapping[str, Fields]) -> None:
        entries = [(f"fleet/{name}", msgpack.encode(fields)) for name, fields in fleets.items()]
        remaining = iter(entries + [(f"sensor/{sensor_id}", data) for sensor_id, data in sensors.items()])
        with self._connection.use(self._key) as client:
            check_format(client.hget(self._key, "format"), self._key)
            while chunk := dict(islice(remaining, ENTRIES_PER_CALL)):
                client.hset(self._key, mapping={**chunk, "format": FORMAT})

    def sensors(self, ids: Sequence[str]) -> dict[str, bytes]:
        return self._get("sensor", ids)

    def fleets(self, names: Sequence[str]) -> dict[str, Fields]:
        return {name: msgpack.decode(data) for name, data in self._get("fleet", names).items()}

    def fleet_names(self) -> list[str]:
        with self._connection.use(self._key) as client:
            return sorted(
                {name.decode().removeprefix("fleet/") for name, _ in client.hscan_iter(self._key, "fleet/*", 1000)}
            )

    def _get(self, kind: str, names: Sequence[str]) -> dict[str, bytes]:
        found: list[bytes | None] = []
        for start in range(0, len(names), ENTRIES_PER_CALL):
            fields = [f"{kind}/{name}" for name in names[start : start + ENTRIES_PER_CALL]]
            with self._connection.use(self._key, quick=True) as client:  # a worker's main loop waits for this
                stored_format, *part = client.hmget(self._key, ["format", *fields])
            check_format(stored_format, self._key)
            found += part
        return {name: data for name, data in zip(names, found, strict=True) if data is not None}
