"""The steps of a checkpoint, in order, and when they are taken.

A crash between any two steps loses nothing, because the next owner replays from the last checkpoint that was saved.
docs/operating/failures.md has the outcome for each step.
"""

import math
from collections.abc import Callable
from typing import Any

from sensieve.core.state.fields import size_of
from sensieve.core.times import SECOND, parse_duration
from sensieve.engines.link import Link
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.kafka.types import POLL_SECONDS, Commit
from sensieve.store.checkpoints import Checkpoint
from sensieve.worker.checkpointing.owned_partitions import OwnedPartitions
from sensieve.worker.checkpointing.saver import Saver
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

ROUND_BYTES = 2**23  # copying more than this at once would delay the readings noticeably
COMMIT_AGAIN_SECONDS = 3  # a commit can fail without a word


class Checkpointer:
    """Checkpoints every partition that has changed, once in each *cycle* of `redis.checkpoint_every`.

    A large worker needs several rounds for a cycle, and spaces them so as to keep to `redis.checkpoint_rate`.
    """

    def __init__(
        self,
        role: Role[Any],
        owned: OwnedPartitions,
        saver: Saver,
        watcher: TopicWatcher,
        link: Link,
        outputs_confirmed: Callable[[], bool],
    ) -> None:
        """`outputs_confirmed` waits a little, and tells whether Kafka has all that the partitions have put out."""
        settings = role.config.settings.redis
        self._cycle_seconds = parse_duration(settings.checkpoint_every) / SECOND
        self._bytes_per_second = settings.checkpoint_rate * 1e6
        self._role = role
        self._clock = role.clock
        self._owned = owned
        self._saver = saver
        self._watcher = watcher
        self._link = link
        self._outputs_confirmed = outputs_confirmed
        self._next_round = self._clock.monotonic() + self._cycle_seconds
        self._cycle_began: float | None = None  # while some partitions still wait for their turn
        self._committed: dict[int, Commit] = {}
        self._committed_at = -math.inf

    def advance(self, *, paused: bool) -> None:
        """Take the steps that are due. The poll loop calls this on every turn."""
        if not paused and self._is_due():
            self._checkpoint()  # steps 1 to 3
        self._commit_saved_offsets()  # 4. Kafka is told the offset, once Redis has it

    def _checkpoint(self) -> None:
        if not self._outputs_confirmed():  # 1. Kafka has all that this state has produced
            self._end_cycle(self._cycle_began or self._clock.monotonic())
            return
        checkpoints = self._take_checkpoints()  # 2. copy the changed pages, with the offset
        self._saver.save_in_background(checkpoints)  # 3. Redis gets each in one transaction, while reading goes on

    def save_everything(self, seconds: float) -> None:
        """Take all four steps for every partition that has changed, and wait for them for this long at most."""
        deadline = self._clock.monotonic() + seconds
        while self._clock.monotonic() < deadline:
            if not self._saver.is_saving:
                if not any(partition.has_changes for partition in self._owned.all()):
                    break
                self._checkpoint()
            self._saver.wait(POLL_SECONDS)
            self._saver.advance()
        self._commit_saved_offsets()

    def _is_due(self) -> bool:
        if self._saver.is_saving:
            return False
        is_urgent = any(partition.needs_whole_checkpoint for partition in self._owned.all())
        return is_urgent or self._clock.monotonic() >= self._next_round

    def _take_checkpoints(self) -> dict[Partition[Any], Checkpoint]:
        """Take those of the partitions that still wait in this cycle, until there is enough for a round."""
        now = self._clock.monotonic()
        cycle_began = self._cycle_began or now
        waiting = self._waiting_in_cycle(cycle_began)
        checkpoints = {}
        size = 0
        while waiting and size <= ROUND_BYTES:
            partition = waiting.pop(0)
            checkpoints[partition] = partition.take_checkpoint(now)
            size += size_of(checkpoints[partition].changes)

        if waiting:
            self._cycle_began = cycle_began
            self._next_round = now
        else:
            self._end_cycle(cycle_began)
        self._next_round = max(self._next_round, now + size / self._bytes_per_second)
        return checkpoints

    def _waiting_in_cycle(self, cycle_began: float) -> list[Partition[Any]]:
        """Return first the partitions that Redis has lost, and then those that have waited longest."""
        changed = [each for each in self._owned.all() if each.has_changes]
        lost = [each for each in changed if each.needs_whole_checkpoint]
        others = [each for each in changed if not each.needs_whole_checkpoint and each.checkpointed_at < cycle_began]
        return sorted(lost, key=_checkpointed_at) + sorted(others, key=_checkpointed_at)

    def _end_cycle(self, cycle_began: float) -> None:
        self._cycle_began = None
        self._next_round = cycle_began + self._cycle_seconds

    def _commit_saved_offsets(self) -> None:
        """The commit is for lag tools, and is the evidence by which a later owner can tell that Redis has lost data."""
        reads = self._role.reads
        topic_is_the_same = self._watcher.topics.get(reads) == self._role.cluster.topics[reads]
        if not self._owned.assigned or not topic_is_the_same or self._watcher.trouble:
            return
        saved = {each.number: each.saved for each in self._owned.all() if each.saved.offset}
        is_old = self._clock.monotonic() - self._committed_at >= COMMIT_AGAIN_SECONDS
        if saved and (is_old or saved != self._committed):
            self._link.commit(saved)
            self._committed = saved
            self._committed_at = self._clock.monotonic()


def _checkpointed_at(partition: Partition[Any]) -> float:
    return partition.checkpointed_at
