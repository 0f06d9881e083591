"""One owned partition: its state, its place in the topic, and what to do when the topic no longer has that place."""

import logging
import time
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from sensieve.core.state.fields import Stateful, size_of
from sensieve.kafka.topic_watcher import CatchUpTracker
from sensieve.kafka.types import Commit
from sensieve.runtime.metrics import WorkerMetrics
from sensieve.store.checkpoints import Checkpoint

LARGEST_COPY = 2**26
LARGEST_TRANSACTION = 2**28  # Redis queues it all, and then answers nobody until it is applied

State = TypeVar("State", bound=Stateful)

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Partition(Generic[State]):
    number: int
    label: str  # for the log
    metrics: WorkerMetrics
    state: State
    epoch: int
    offset: int  # of the next record
    identity: str  # of the topic
    origin: str  # changes whenever offsets are used a second time
    saved: Commit = field(default=Commit(0, ""))  # what Redis holds
    quiet_until: int = 0  # wall clock; whoever had it before may have seen Kafka away
    serial: int = 0
    saved_serial: int = 0
    changed: bool = False
    whole: bool = False  # the next checkpoint must hold everything
    lent: bool = False  # its state must not change until the checkpoint is saved
    checkpointed: float = 0.0  # on the monotonic clock
    pursuit: CatchUpTracker = field(default_factory=CatchUpTracker)

    def checkpoint(self) -> Checkpoint:
        """It must be saved before the next one is taken. A large one is not copied, so the partition is `lent`."""
        changes = self.state.take_changes()
        if self.whole or size_of(changes) > LARGEST_TRANSACTION:
            changes = self.state.snapshot()
            self.whole = True
        self.lent = size_of(changes) > LARGEST_COPY
        if not self.lent:
            changes = {name: bytes(data) if type(data) is memoryview else data for name, data in changes.items()}
        changes |= {"topic": self.identity.encode(), "origin": self.origin.encode()}
        self.serial += 1
        checkpoint = Checkpoint(self.number, self.epoch, self.serial, self.offset, changes, self.whole)
        self.changed = False
        self.whole = False
        self.checkpointed = time.monotonic()
        return checkpoint

    def note_saved(self, checkpoint: Checkpoint) -> None:
        self.saved = Commit(checkpoint.offset, bytes(checkpoint.changes["origin"] or b"").decode())
        self.lent = False
        self.saved_serial = checkpoint.serial

    def skip_expired(self, start: int) -> None:
        """The topic now begins at `start`."""
        if start <= self.offset:
            return
        if self.offset:
            log.error(
                "retention has removed %d unread records from %s; going on from offset %d. "
                "Raise retention.ms, or add workers",
                *(start - self.offset, self.label, start),
            )
            self.metrics.recoveries.labels("retention").inc()
            self.metrics.lost.inc(start - self.offset)
        self.offset = start
        self.changed = True

    def rewind(self) -> None:
        log.error("Kafka has lost the end of %s, up to offset %d; reading it from its start", self.label, self.offset)
        self.metrics.recoveries.labels("truncated").inc()
        self.origin = f"{self.identity}/{self.epoch}/{self.serial}"
        self.offset, self.changed, self.pursuit = 0, True, CatchUpTracker()
