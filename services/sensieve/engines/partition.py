"""One owned partition: its state, its place in the topic, and what to do when the topic no longer has that place."""

import logging
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from sensieve.engines.cluster import Commit
from sensieve.engines.watcher import Pursuit
from sensieve.metrics import WorkerMetrics
from sensieve.state import Stateful
from sensieve.store.checkpoints import Checkpoint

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
    changed: bool = False
    whole: bool = False  # the next checkpoint must hold everything
    pursuit: Pursuit = field(default_factory=Pursuit)

    def checkpoint(self) -> Checkpoint:
        """It must be saved before the next one is taken."""
        changes = self.state.changes(everything=self.whole)
        changes |= {"topic": self.identity.encode(), "origin": self.origin.encode()}
        self.serial += 1
        checkpoint = Checkpoint(self.number, self.epoch, self.serial, self.offset, changes, self.whole)
        self.changed = self.whole = False
        return checkpoint

    def note_saved(self, checkpoint: Checkpoint) -> None:
        self.saved = Commit(checkpoint.offset, (checkpoint.changes["origin"] or b"").decode())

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
        self.offset, self.changed = start, True

    def rewind(self) -> None:
        log.error("Kafka has lost the end of %s, up to offset %d; reading it from its start", self.label, self.offset)
        self.metrics.recoveries.labels("truncated").inc()
        self.origin = f"{self.identity}/{self.epoch}/{self.serial}"
        self.offset, self.changed, self.pursuit = 0, True, Pursuit()
