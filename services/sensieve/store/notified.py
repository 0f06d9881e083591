"""The incidents that one Alertmanager has been told of, and not yet told the end of."""

from collections.abc import Mapping
from typing import NamedTuple

import msgspec

from sensieve.core.state.fields import FORMAT
from sensieve.protocol.records import Alert
from sensieve.store.connection import Connection
from sensieve.store.validation import check_format, damage_named

FIELD_PREFIX = "incident/"  # and then the incident's id
FIELDS_PER_SCAN = 1000


class IncidentAlerts(NamedTuple):
    """The two alerts that are kept of an incident. They are stored as a JSON array."""

    first: Alert
    latest: Alert


_decode_pair = msgspec.json.Decoder(tuple[Alert, Alert]).decode


class NotifiedIncidents:
    """The Redis hash `PREFIX:notified:RECEIVER`, with a field for each incident, and the field `format`."""

    def __init__(self, connection: Connection, receiver: str) -> None:
        self._connection = connection
        self._key = f"{connection.prefix}:notified:{receiver}"

    def load(self) -> dict[str, IncidentAlerts]:
        """Return the stored incidents, by their ids."""
        with self._connection.use(self._key) as client:
            fields = dict(client.hscan_iter(self._key, count=FIELDS_PER_SCAN))
        check_format(fields.pop(b"format", None), self._key)

        incidents = {}
        with damage_named(self._key):
            for data in fields.values():
                first, latest = _decode_pair(data)
                incidents[first.id] = IncidentAlerts(first, latest)
        return incidents

    def save(self, changes: Mapping[str, IncidentAlerts | None], *, replace_all: bool) -> None:
        """Store these incidents in one transaction. None removes one, and `replace_all` removes all others."""
        written = {}
        removed = []
        for incident_id, alerts in changes.items():
            if alerts is None:
                removed.append(FIELD_PREFIX + incident_id)
            else:
                written[FIELD_PREFIX + incident_id] = msgspec.json.encode(alerts)

        with self._connection.use(self._key, quick=True) as client, client.pipeline(transaction=True) as pipeline:
            if replace_all:
                pipeline.delete(self._key)
            if removed:
                pipeline.hdel(self._key, *removed)
            pipeline.hset(self._key, mapping={**written, "format": FORMAT})
            pipeline.execute()
