"""The maintenance windows, which the content workers read every second."""

from collections.abc import Sequence

import msgspec

from sensieve.core.errors import InputError
from sensieve.core.state.fields import FORMAT
from sensieve.core.times import DAY
from sensieve.protocol.records import MaintenanceWindow
from sensieve.store.checkpoints import damage_named
from sensieve.store.connection import Connection, check_format

MOST = 1000
KEPT = 40 * DAY  # after its end, for readings that are late and sensors that are slow


class MaintenanceStore:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._key = f"{connection.prefix}:silences"

    def load(self) -> list[MaintenanceWindow]:
        with self._connection.use(self._key, quick=True) as client:
            fields = client.hgetall(self._key)
        check_format(fields.pop(b"format", None), self._key)
        with damage_named(self._key):
            found = [msgspec.json.decode(data, type=MaintenanceWindow) for data in fields.values()]
        return sorted(found, key=lambda each: (each.start, each.id))

    def add(self, silence: MaintenanceWindow) -> None:
        """Old ones make room: those past keeping, and if need be the oldest that have ended."""
        known = self.load()
        now = silence.created
        ended = sorted((each for each in known if each.end <= now), key=lambda each: max(each.end, each.created))
        stale = max(sum(max(each.end, each.created) < now - KEPT for each in ended), len(known) + 1 - MOST)
        if stale > len(ended):
            raise InputError(f"there are {MOST:,} silences already; remove some, or use patterns")
        self.remove([each.id for each in ended[:stale]])
        with self._connection.use(self._key) as client:
            client.hset(self._key, mapping={silence.id: msgspec.json.encode(silence), "format": FORMAT})

    def remove(self, ids: Sequence[str]) -> None:
        if ids:
            with self._connection.use(self._key) as client:
                client.hdel(self._key, *ids)
