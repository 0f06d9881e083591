"""The maintenance windows in Redis. `sensieve silence` writes them, and content workers read them every second."""

from collections.abc import Sequence

import msgspec

from sensieve.core.errors import InputError
from sensieve.core.state.fields import FORMAT
from sensieve.core.times import DAY
from sensieve.protocol.records import MaintenanceWindow
from sensieve.store.connection import Connection
from sensieve.store.validation import check_format, damage_named

MOST_WINDOWS = 1000
KEPT = 40 * DAY  # after its end, for readings that are late and sensors that are slow


class MaintenanceStore:
    """A Redis hash with each window as JSON, under its id."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._key = f"{connection.prefix}:silences"

    def load(self) -> list[MaintenanceWindow]:
        """Return all windows, in order of their starts."""
        with self._connection.use(self._key, quick=True) as client:
            fields = client.hgetall(self._key)
        check_format(fields.pop(b"format", None), self._key)
        with damage_named(self._key):
            windows = [msgspec.json.decode(data, type=MaintenanceWindow) for data in fields.values()]
        return sorted(windows, key=lambda window: (window.start, window.id))

    def add(self, window: MaintenanceWindow) -> None:
        """Store a window. Those that ended long ago are removed, and more of the ended ones if there is no room."""
        known = self.load()
        now = window.created
        ended = sorted((each for each in known if each.end <= now), key=_last_used)
        past_keeping = [each for each in ended if _last_used(each) < now - KEPT]
        to_remove = max(len(past_keeping), len(known) + 1 - MOST_WINDOWS)
        if to_remove > len(ended):
            raise InputError(f"there are {MOST_WINDOWS:,} silences already", fix="remove some, or use patterns")
        self.remove([each.id for each in ended[:to_remove]])
        with self._connection.use(self._key) as client:
            client.hset(self._key, mapping={window.id: msgspec.json.encode(window), "format": FORMAT})

    def remove(self, ids: Sequence[str]) -> None:
        if ids:
            with self._connection.use(self._key) as client:
                client.hdel(self._key, *ids)


def _last_used(window: MaintenanceWindow) -> int:
    """A window over the past is kept as long as if it had ended when it was made."""
    return max(window.end, window.created)
