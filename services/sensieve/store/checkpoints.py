"""Each partition's state and next offset, in one Redis hash that only its latest owner can write.

A worker *claims* a partition by raising the hash's *epoch*, which shuts out every earlier owner.

A checkpoint has only what changed, so it is right only on top of the one before. Each therefore has a *serial*
number, by which its owner notices that Redis has lost a write.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sensieve.core.errors import RedisTrouble
from sensieve.core.state.fields import FORMAT, Changes, Fields
from sensieve.core.times import SECOND
from sensieve.runtime.clock import SYSTEM_CLOCK, Clock
from sensieve.store.connection import Connection
from sensieve.store.paging import PagedFields
from sensieve.store.validation import check_format, damage_named

COMMAND_BYTES = 4 * 2**20  # of one HSET
DRAFT_SECONDS = 3600  # after which Redis removes what a dead worker left half written


class StaleOwner(Exception):
    """Another worker has claimed the partition since."""


class CheckpointLost(Exception):
    """Redis does not have the owner's last checkpoint, so only the whole state can follow."""


class Version(NamedTuple):
    """Which checkpoint of which owner."""

    epoch: int
    serial: int


class StoredOffset(NamedTuple):
    offset: int  # of the next record to read
    topic_identity: str


@dataclass(frozen=True)
class Claim:
    """What a new owner starts from."""

    epoch: int
    offset: int  # of the next record to read
    fields: Fields


@dataclass(frozen=True)
class Checkpoint:
    """One write. Repeating it does no harm, so it can be tried again when a reply is lost."""

    partition: int
    epoch: int
    serial: int  # counts from 1; 0 stands for the claim
    offset: int
    changes: Changes
    whole: bool = False  # `changes` is the whole state, and replaces whatever the hash has


class Checkpoints:
    """The checkpoints of one stage. Any method may raise RedisTrouble."""

    def __init__(self, connection: Connection, stage: str, clock: Clock = SYSTEM_CLOCK) -> None:
        self._connection = connection
        self._stage = stage
        self._clock = clock
        self.last_progress = 0.0  # when Redis last took a part of a whole checkpoint, on the monotonic clock

    def key(self, partition: int | str) -> str:
        """The braces make a Redis Cluster keep a partition's drafts on the same node."""
        return f"{self._connection.prefix}:{{{self._stage}:{partition}}}"

    def claim(self, partition: int) -> Claim:
        """Shut out every earlier owner, and return the partition's last checkpoint.

        Its fields are fetched as they are read, which raises StaleOwner if yet another worker has claimed it by then.
        """
        key = self.key(partition)

        def raise_epoch(transaction: Any) -> int:
            stored_format, last_epoch = transaction.hmget(key, "format", "epoch")
            check_format(stored_format, key)
            # Epochs follow Redis's clock, so that they rise even when it has lost its data.
            seconds, microseconds = transaction.time()
            epoch: int = max(int(last_epoch or 0) + 1, seconds * SECOND + microseconds)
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
            fields = PagedFields((name.decode() for name in client.hkeys(key)), fetch)
            fetch([])  # the list of names must be of our epoch too
            return Claim(epoch, int(fields.get("offset", 0)), fields)

    def save(self, checkpoint: Checkpoint) -> None:
        """Write the state and the offset, all or nothing. Raises StaleOwner or CheckpointLost."""
        written = {name: data for name, data in checkpoint.changes.items() if data is not None}
        head = {"format": FORMAT, "epoch": checkpoint.epoch, "serial": checkpoint.serial, "offset": checkpoint.offset}
        written |= {name: b"%d" % number for name, number in head.items()}
        if checkpoint.whole:
            self._replace(checkpoint, written)
        else:
            self._update(checkpoint, written)

    def verify(self, versions: Mapping[int, Version]) -> dict[int, Exception]:
        """Return StaleOwner or CheckpointLost for each partition that Redis does not have at this version."""
        problems: dict[int, Exception] = {}
        for partition, (epoch, serial) in versions.items():
            key = self.key(partition)
            with self._connection.use(key) as client:
                stored = client.hmget(key, "epoch", "serial")
            try:
                _require(stored, epoch, serials=[serial])
            except (StaleOwner, CheckpointLost) as error:
                problems[partition] = error
        return problems

    def delete(self, partition: int) -> None:
        key = self.key(partition)
        with self._connection.use(key) as client:
            client.delete(key)

    def partitions(self, with_field: str = "offset") -> list[int]:
        """Return the partitions whose checkpoint has this field."""
        numbers = []
        for key in self._connection.keys(self.key("*")):
            with self._connection.use(key) as client:
                if client.hexists(key, with_field):
                    _, _, number = key.removesuffix("}").rpartition(":")
                    numbers.append(int(number))
        return sorted(numbers)

    def offsets(self) -> dict[int, StoredOffset]:
        """Return each partition's next offset. This also refuses checkpoints of a later format."""
        found = {}
        for partition in self.partitions():
            key = self.key(partition)
            with self._connection.use(key) as client:
                stored_format, offset, topic = client.hmget(key, "format", "offset", "topic")
            check_format(stored_format, key)
            with damage_named(key):
                found[partition] = StoredOffset(int(offset or 0), (topic or b"").decode())
        return found

    def _update(self, checkpoint: Checkpoint, written: Mapping[str, bytes | memoryview]) -> None:
        """Lay the changes on the previous checkpoint in one transaction. A claim in the meantime aborts it."""
        key = self.key(checkpoint.partition)
        deleted = checkpoint.changes.keys() - written.keys()

        def update(transaction: Any) -> None:
            stored = transaction.hmget(key, "epoch", "serial")
            _require(stored, checkpoint.epoch, serials=[checkpoint.serial - 1, checkpoint.serial])
            transaction.multi()
            for part in _in_commands(written):
                transaction.hset(key, mapping=part)
            if deleted:
                transaction.hdel(key, *deleted)

        with self._connection.use(key) as client:
            client.transaction(update, key)

    def _replace(self, checkpoint: Checkpoint, written: Mapping[str, bytes | memoryview]) -> None:
        """Write the whole state to a draft key bit by bit, so that Redis is not blocked. Then rename the draft."""
        key = self.key(checkpoint.partition)
        draft = f"{key}:draft:{checkpoint.epoch}"

        def rename(transaction: Any) -> None:
            if int(transaction.hget(key, "epoch") or 0) > checkpoint.epoch:
                raise StaleOwner
            if transaction.hlen(draft) != len(written):
                raise RedisTrouble(f"Redis lost part of {key} while it was written")
            transaction.multi()
            transaction.unlink(key)  # unlike DEL, this frees the memory in another thread
            transaction.rename(draft, key)
            transaction.persist(key)

        with self._connection.use(key) as client:
            client.delete(draft)
            for part in _in_commands(written):
                client.pipeline().hset(draft, mapping=part).expire(draft, DRAFT_SECONDS).execute()
                self.last_progress = self._clock.monotonic()
            client.transaction(rename, key, draft)


def _require(stored: list[bytes | None], epoch: int, serials: list[int]) -> None:
    """Raise unless the stored epoch is this one, and the stored serial number is one of these."""
    stored_epoch, stored_serial = (int(number) if number and number.isdigit() else -1 for number in stored)
    if stored_epoch > epoch:
        raise StaleOwner
    if stored_epoch < epoch or stored_serial not in serials:
        raise CheckpointLost


def _in_commands(fields: Mapping[str, bytes | memoryview]) -> Iterator[Changes]:
    """Split the fields into parts of about COMMAND_BYTES."""
    part: Changes = {}
    size = 0
    for name, data in fields.items():
        part[name] = data
        size += len(data)
        if size >= COMMAND_BYTES:
            yield part
            part = {}
            size = 0
    if part:
        yield part
