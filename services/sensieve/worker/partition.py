"""One partition that a worker owns: its state, its place in the topic, and how much of that Redis has."""

import logging
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from sensieve.core.state.fields import Stateful, size_of
from sensieve.kafka.topic_watcher import CatchUpTracker
from sensieve.kafka.types import Commit
from sensieve.runtime.metrics import WorkerMetrics
from sensieve.store.checkpoints import Checkpoint, Version

LARGEST_COPY = 2**26  # bytes; a larger checkpoint is sent straight from the state's own memory
LARGEST_TRANSACTION = 2**28  # bytes; Redis queues a transaction whole, and then answers nobody until it is applied

State = TypeVar("State", bound=Stateful)

log = logging.getLogger(__name__)


@dataclass(eq=False, kw_only=True)
class Partition(Generic[State]):
    """It belongs to the poll loop's thread. Only `note_saved` is called from another."""

    number: int
    label: str  # for the log
    metrics: WorkerMetrics
    state: State

    # Its place.
    offset: int  # of the next record to read
    identity: str  # of the topic
    origin: str  # which records the offsets are about; it changes whenever offsets are used a second time
    catch_up: CatchUpTracker = field(default_factory=CatchUpTracker)
    no_silences_until: int = 0  # on the wall clock; its former owner may have seen Kafka away

    # Its checkpoints.
    epoch: int  # of the worker's claim
    serial: int = 0  # of the latest that was taken
    saved_serial: int = 0  # of the latest that Redis has
    saved: Commit = field(default=Commit(0, ""))  # the place that Redis has
    checkpointed_at: float = 0.0  # on the monotonic clock
    has_changes: bool = False  # since the latest was taken
    needs_whole_checkpoint: bool = False
    state_is_borrowed: bool = False  # by a large checkpoint, so the state must not change until that is saved

    @property
    def version(self) -> Version:
        return Version(self.epoch, self.serial)

    def move_to(self, offset: int) -> None:
        if offset != self.offset:
            self.offset = offset
            self.has_changes = True

    def take_checkpoint(self, now: float) -> Checkpoint:
        """Return what has changed, with the offset. It must be saved before the next one is taken."""
        changes = self.state.take_changes()
        whole = self.needs_whole_checkpoint or size_of(changes) > LARGEST_TRANSACTION
        if whole:
            changes = self.state.snapshot()

        self.state_is_borrowed = size_of(changes) > LARGEST_COPY
        if not self.state_is_borrowed:
            changes = {name: bytes(data) if type(data) is memoryview else data for name, data in changes.items()}
        changes["topic"] = self.identity.encode()
        changes["origin"] = self.origin.encode()

        self.serial += 1
        self.checkpointed_at = now
        self.has_changes = False
        self.needs_whole_checkpoint = False
        return Checkpoint(self.number, self.epoch, self.serial, self.offset, changes, whole)

    def note_saved(self, checkpoint: Checkpoint) -> None:
        """Redis has this checkpoint, so its offset may be committed."""
        origin = bytes(checkpoint.changes["origin"] or b"").decode()
        self.saved = Commit(checkpoint.offset, origin)
        self.saved_serial = checkpoint.serial
        self.state_is_borrowed = False

    def skip_expired(self, start: int) -> None:
        """Go on from `start`, if retention has removed the records before it."""
        if start <= self.offset:
            return
        if self.offset:
            lost = start - self.offset
            log.error(
                "retention has removed %d unread records from %s; going on from offset %d. "
                "Raise retention.ms, or add workers",
                lost,
                self.label,
                start,
            )
            self.metrics.recoveries.labels("retention").inc()
            self.metrics.lost.inc(lost)
        self.move_to(start)

    def rewind(self) -> None:
        """Start from offset 0, since Kafka has lost records that were read and will use their offsets again."""
        log.error("Kafka has lost the end of %s, up to offset %d; reading it from its start", self.label, self.offset)
        self.metrics.recoveries.labels("truncated").inc()
        self.origin = f"{self.identity}/{self.epoch}/{self.serial}"
        self.catch_up = CatchUpTracker()
        self.move_to(0)
