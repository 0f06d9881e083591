"""The incidents that one Alertmanager has been told of, and not yet told the end of."""

from collections.abc import Mapping

import msgspec

from sensieve.core.state.fields import FORMAT
from sensieve.protocol.records import Alert
from sensieve.store.connection import Connection
from sensieve.store.validation import check_format, damage_named

Messages = tuple[Alert, Alert]  # the first and the latest
PREFIX = "incident/"


class Notified:
    def __init__(self, connection: Connection, receiver: str) -> None:
        self._connection = connection
        self._key = f"{connection.prefix}:notified:{receiver}"

    def load(self) -> dict[str, Messages]:
        with self._connection.use(self._key) as client:
            fields = dict(client.hscan_iter(self._key, count=1000))
        check_format(fields.pop(b"format", None), self._key)
        with damage_named(self._key):
            found = [msgspec.json.decode(data, type=Messages) for data in fields.values()]
        return {messages[0].id: messages for messages in found}

    def save(self, changes: Mapping[str, Messages | None], *, whole: bool) -> None:
        kept = {PREFIX + name: msgspec.json.encode(messages) for name, messages in changes.items() if messages}
        with self._connection.use(self._key, quick=True) as client, client.pipeline(transaction=True) as pipeline:
            if whole:
                pipeline.delete(self._key)
            if ended := [PREFIX + name for name, messages in changes.items() if not messages]:
                pipeline.hdel(self._key, *ended)
            pipeline.hset(self._key, mapping={**kept, "format": FORMAT}).execute()
