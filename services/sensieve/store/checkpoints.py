"""Each partition's state and next offset, in one Redis hash that only its latest owner can write.

A checkpoint holds only what changed, so it is right only on top of the one before. Each therefore has a serial
number, by which its owner notices that Redis has lost a write.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from msgspec import MsgspecError

from sensieve.core.errors import RedisTrouble, SensieveError
from sensieve.core.state.fields import FORMAT, Changes, Fields
from sensieve.core.times import SECOND
from sensieve.store.connection import Connection, check_format
from sensieve.store.paging import Paged

COMMAND_BYTES = 4 * 2**20
DRAFT_SECONDS = 3600  # after which Redis removes what a dead worker left half written


class StaleOwner(Exception):
    """Another worker has claimed the partition since."""


class CheckpointLost(Exception):
    """Redis no longer holds the owner's last checkpoint, so only the whole state can follow."""


@dataclass(frozen=True)
class Claim:
    epoch: int
    offset: int  # of the next record to read
    fields: Fields


@dataclass(frozen=True)
class Checkpoint:
    """Writing one twice does no harm, so it can be tried again when a reply is lost."""

    partition: int
    epoch: int
    serial: int  # 0 stands for the claim
    offset: int
    changes: Changes
    whole: bool = False


class Checkpoints:
    def __init__(self, connection: Connection, stage: str) -> None:
        self._connection = connection
        self._stage = stage
        self.heard = 0.0  # when Redis last took part of a long one, on the monotonic clock

    def claim(self, partition: int) -> Claim:
        """Shut out every earlier owner, then read. Epochs follow Redis's clock, so they rise even if it loses them."""
        key = self.key(partition)

        def raise_epoch(transaction: Any) -> int:
            stored_format, last = transaction.hmget(key, "format", "epoch")
            check_format(stored_format, key)
            seconds, microseconds = transaction.time()
            epoch: int = max(int(last or 0) + 1, seconds * SECOND + microseconds)
            transaction.multi()
            transaction.hset(key, mapping={"epoch": epoch, "serial": 0})
            return epoch

        def fetch(names: list[str]) -> list[bytes]:
            with self._connection.use(key) as client:
                owner, *found = client.hmget(key, ["epoch", *names])
            if owner != b"%d" % epoch:  # then the fields may be of two states
                raise StaleOwner
            return list(found)

        with self._connection.use(key) as client, damage_named(key):
            epoch = client.transaction(raise_epoch, key, value_from_callable=True)
            fields = Paged((name.decode() for name in client.hkeys(key)), fetch)
            fetch([])
            return Claim(epoch, int(fields.get("offset", 0)), fields)

    def save(self, checkpoint: Checkpoint) -> None:
        """Write the state and the offset, all or nothing. A claim in the meantime aborts the transaction."""
        key = self.key(checkpoint.partition)
        epoch = checkpoint.epoch
        serial = checkpoint.serial
        written = {name: data for name, data in checkpoint.changes.items() if data is not None}
        head = {"format": FORMAT, "epoch": epoch, "serial": serial, "offset": checkpoint.offset}
        written |= {name: b"%d" % number for name, number in head.items()}
        draft = f"{key}:draft:{epoch}"

        def update(transaction: Any) -> None:
            _require(transaction.hmget(key, "epoch", "serial"), epoch, serial - 1, serial)
            transaction.multi()
            for part in _in_commands(written):
                transaction.hset(key, mapping=part)
            if deleted := checkpoint.changes.keys() - written.keys():
                transaction.hdel(key, *deleted)

        def replace(transaction: Any) -> None:
            if int(transaction.hget(key, "epoch") or 0) > epoch:
                raise StaleOwner
            if transaction.hlen(draft) != len(written):
                raise RedisTrouble(f"Redis lost part of {key} while it was written")
            transaction.multi()
            transaction.unlink(key).rename(draft, key).persist(key)  # UNLINK frees it in another thread

        with self._connection.use(key) as client:
            if not checkpoint.whole:
                client.transaction(update, key)
                return
            client.delete(draft)
            for part in _in_commands(written):
                client.pipeline().hset(draft, mapping=part).expire(draft, DRAFT_SECONDS).execute()
                self.heard = time.monotonic()
            client.transaction(replace, key, draft)

    def verify(self, held: Mapping[int, tuple[int, int]]) -> dict[int, Exception]:
        """What is wrong with each partition that is not at this epoch and serial number."""
        wrong: dict[int, Exception] = {}
        for partition, (epoch, serial) in held.items():
            with self._connection.use(key := self.key(partition)) as client:
                stored = client.hmget(key, "epoch", "serial")
            try:
                _require(stored, epoch, serial)
            except (StaleOwner, CheckpointLost) as error:
                wrong[partition] = error
        return wrong

    def delete(self, partition: int) -> None:
        with self._connection.use(key := self.key(partition)) as client:
            client.delete(key)

    def partitions(self, holding: str = "offset") -> list[int]:
        """Those whose checkpoint has this field."""
        numbers = []
        for key in self._connection.keys(self.key("*")):
            with self._connection.use(key) as client:
                numbers += [int(key.rpartition(":")[2][:-1])] if client.hexists(key, holding) else []
        return sorted(numbers)

    def offsets(self) -> dict[int, tuple[int, str]]:
        """Each partition's next offset, and the id of the topic that it belongs to."""
        found = {}
        for partition in self.partitions():
            with self._connection.use(self.key(partition)) as client:
                stored_format, offset, topic = client.hmget(self.key(partition), "format", "offset", "topic")
            check_format(stored_format, self.key(partition))
            with damage_named(self.key(partition)):
                found[partition] = int(offset or 0), (topic or b"").decode()
        return found

    def peek(self, sensor_id: str | None = None) -> Iterator[Fields]:
        """Each partition's latest state, without disturbing its owner; or only those that may have this sensor."""
        for partition in self.partitions():
            with self._connection.use(key := self.key(partition)) as client:
                pages = (page for _, page in client.hscan_iter(key, "sensor.id:*", 10_000))
                if sensor_id is not None and not any(sensor_id.encode(errors="replace") in page for page in pages):
                    continue
                fields = {name.decode(): data for name, data in client.hgetall(key).items()}
            check_format(fields.get("format"), key)
            yield fields

    def key(self, partition: int | str) -> str:
        return f"{self._connection.prefix}:{{{self._stage}:{partition}}}"


@contextmanager
def damage_named(key: str) -> Iterator[None]:
    """Around the decoding of what is stored."""
    try:
        yield
    except (MsgspecError, KeyError, ValueError, IndexError, TypeError) as error:
        raise SensieveError(
            f"{key} in Redis is damaged ({error!r:.200}); restore it from a backup, or delete it to learn it again"
        ) from None


def _require(stored: list[bytes | None], epoch: int, *serials: int) -> None:
    stored_epoch, stored_serial = (int(number) if number and number.isdigit() else -1 for number in stored)
    if stored_epoch > epoch:
        raise StaleOwner
    if stored_epoch < epoch or stored_serial not in serials:
        raise CheckpointLost


def _in_commands(fields: Mapping[str, bytes | memoryview]) -> Iterator[Changes]:
    part: Changes = {}
    size = 0
    for name, data in fields.items():
        part[name] = data
        size = size + len(data)
        if size >= COMMAND_BYTES:
            yield part
            part = {}
            size = 0
    if part:
        yield part
