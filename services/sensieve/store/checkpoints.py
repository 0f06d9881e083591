"""Each partition's state and next offset, in one Redis hash that only its latest owner can write."""

from collections.abc import Iterator
from dataclasses import dataclass

import redis

from sensieve.state import Changes, Fields
from sensieve.store.connection import FORMAT, Connection, check_format


class StaleOwner(Exception):
    """Another worker has claimed the partition since."""


@dataclass(frozen=True)
class Checkpoint:
    epoch: int
    offset: int | None  # of the next record to read; None before the first checkpoint
    fields: Fields


class Checkpoints:
    def __init__(self, connection: Connection, stage: str) -> None:
        self._connection = connection
        self._stage = stage

    def claim(self, partition: int) -> Checkpoint:
        """Shut out every earlier owner, then read. Nobody else can write while the hash is scanned."""
        key = self._key(partition)
        with self._connection.use() as client:
            check_format(client.hget(key, "format"), key)
            epoch = client.hincrby(key, "epoch", 1)
            fields = {name.decode(): data for name, data in client.hscan_iter(key, count=1000)}
        return Checkpoint(epoch, int(fields["offset"]) if "offset" in fields else None, fields)

    def save(self, partition: int, epoch: int, offset: int, changes: Changes) -> None:
        """Write the changes and the offset, all or nothing. A claim in the meantime aborts the transaction."""
        key = self._key(partition)
        written = {name: data for name, data in changes.items() if data is not None}
        with self._connection.use() as client, client.pipeline() as transaction:
            transaction.watch(key)
            if transaction.hget(key, "epoch") != str(epoch).encode():
                raise StaleOwner
            transaction.multi()
            transaction.hset(key, mapping={**written, "offset": offset, "format": FORMAT})
            if deleted := changes.keys() - written.keys():
                transaction.hdel(key, *deleted)
            try:
                transaction.execute()
            except redis.WatchError:
                raise StaleOwner from None

    def partitions(self) -> list[int]:
        """Those that have a checkpoint."""
        with self._connection.use() as client:
            keys = set(client.scan_iter(self._key("*"), count=1000))
            return sorted(int(key.rpartition(b":")[2][:-1]) for key in keys if client.hexists(key, "offset"))

    def peek(self) -> Iterator[Fields]:
        """Each partition's latest state, without disturbing its owner."""
        for partition in self.partitions():
            with self._connection.use() as client:
                fields = {name.decode(): data for name, data in client.hgetall(self._key(partition)).items()}
            check_format(fields.get("format"), self._key(partition))
            yield fields

    def _key(self, partition: int | str) -> str:
        return f"{self._connection.prefix}:{{{self._stage}:{partition}}}"
