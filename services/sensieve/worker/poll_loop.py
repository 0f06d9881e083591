"""A worker's time in its group, on any engine: reading, pausing, and the steps of a checkpoint."""

import logging
import math
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Collection
from contextlib import closing
from typing import Any

from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.times import SECOND, parse_duration
from sensieve.engines.link import GroupMember, Link
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.kafka.types import POLL_SECONDS, Commit
from sensieve.protocol.records import Records
from sensieve.runtime.status import RECONNECT_SECONDS, Status
from sensieve.worker.checkpointing.keeper import RETRY_SECONDS, Keeper
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

TICK_SECONDS = 0.5
CONFIRM_SECONDS = 2
COMMIT_AGAIN_SECONDS = 3  # a commit can fail without a word
HAND_OVER_SECONDS = 5  # then the next owner replays from the checkpoint before

log = logging.getLogger(__name__)


class PollLoop:
    def __init__(self, role: Role[Any], keeper: Keeper, watcher: TopicWatcher, status: Status) -> None:
        settings = role.config.settings
        self.cluster = role.cluster
        self.topic, self.group = role.cluster.name(role.reads), role.cluster.name(role.name)
        self.session_seconds = parse_duration(settings.kafka.session_timeout) / SECOND
        self.gather_seconds = role.gather_seconds
        self._checkpoint_seconds = parse_duration(settings.redis.checkpoint_every) / SECOND
        self._checkpoint_rate = settings.redis.checkpoint_rate * 1e6
        self._role = role
        self._keeper = keeper
        self._watcher = watcher
        self._status = status
        self._link: Link
        self._reading: dict[int, Partition[Any]] = {}
        self._failure: ServerError | None = None  # of the latest step
        self._committed: dict[int, Commit] = {}
        self._ticked = time.monotonic()
        self._next_checkpoint = self._ticked + self._checkpoint_seconds
        self._cycle_began: float | None = None  # while some partitions still wait for their turn
        self._failed_at = self._committed_at = -math.inf

    def run(self, connect: Callable[[GroupMember], Link], stop: threading.Event) -> None:
        """Until `stop` is set or the topics change. Raises KafkaTrouble if the engine fails."""
        with closing(connect(self)) as self._link:
            while not stop.is_set() and self._watcher.topics == self.cluster.topics:
                for records in self._link.poll():
                    self._handle(records)
                if time.monotonic() - self._ticked >= TICK_SECONDS:
                    self._tick()
                self._keeper.tend()
                if self._checkpoint_due():
                    self._checkpoint()
                self._commit()
                self._steer()
            # If the outputs went to a topic that is gone, the last checkpoint sends the latest of them again.
            output = self._watcher.topics.get(self._role.writes)
            if output and output.identity == self.cluster.identity(self._role.writes):
                self._finish(math.inf if stop.is_set() else HAND_OVER_SECONDS)

    def assigned(self, partitions: Collection[int]) -> None:
        self._reading = {}
        self._keeper.assign(partitions)
        numbers = ", ".join(map(str, sorted(partitions)))
        log.info(
            "%s: %s", self.topic, f"given partitions {numbers}" if numbers else "no partition is free, standing by"
        )

    def revoked(self, *, lost: bool) -> None:
        self._reading = {}
        if not lost and not self._trouble():
            self._finish(HAND_OVER_SECONDS)
        self._keeper.assigned = None

    def _trouble(self) -> ServerError | None:
        return self._watcher.trouble or self._keeper.trouble or self._failure

    def _steer(self) -> None:
        """A pause reads nothing, so memory stays as it is however long it lasts."""
        trouble = self._trouble()
        keeper = self._keeper
        wanted = (
            {} if trouble or keeper.assigned is None else {n: p for n, p in keeper.partitions.items() if not p.lent}
        )
        # Each change fetches anew, so a restore that has just begun is not joined one partition at a time.
        if wanted != self._reading and (keeper.restored or not wanted or self._reading or keeper.slow_to_restore):
            self._read(wanted)
        waiting = "joining the group" if keeper.assigned is None else None if keeper.restored else "restoring"
        self._status.report(trouble, waiting or self._role.hindrance)

    def _read(self, partitions: dict[int, Partition[Any]]) -> None:
        self._reading = dict(partitions)
        self._link.read({number: partition.offset for number, partition in partitions.items()})

    def _fail(self, error: ServerError) -> None:
        self._failure = error
        self._failed_at = time.monotonic()
        if self._reading:
            self._read({})

    def _handle(self, records: Records) -> None:
        partition = self._reading.get(records.partition)
        if partition is None or partition is not self._keeper.partitions.get(records.partition):
            return
        if 0 < (cut := bisect_left(records.offsets, self._role.batch_end(partition.state))) < len(records.offsets):
            for part in slice(cut), slice(cut, None):
                self._handle(records._replace(offsets=records.offsets[part], values=records.values[part]))
            return
        try:
            self._move(partition, records.offsets[0])
            with self._role.metrics.batch_time.time():
                outgoing = self._role.process(partition, records)
        except ServerError as error:
            self._fail(error)
            return
        partition.offset = records.offsets[-1] + 1
        partition.changed = True
        self._role.metrics.records.inc(len(records.offsets))
        if (sent := records.sent(records.offsets[0])) > 0:
            self._role.metrics.latency.observe(max(time.time() - sent / 1000, 0.0))
        self._role.rejects.count(len(records.offsets))
        self._link.send(outgoing)
        try:
            self._role.deliver(partition)
        except ServerError as error:
            self._fail(error)

    def _move(self, partition: Partition[Any], offset: int) -> None:
        """Go on from where the client is. One offset too far is a transaction's marker."""
        reads = self._role.reads
        number = partition.number
        if offset < partition.offset:
            if self.cluster.describe([reads]).get(reads) != self.cluster.topics[reads]:
                raise KafkaTrouble(f"{self.topic} has changed")
            partition.rewind()
            self._role.go_back(partition.state, 0)
        elif offset > partition.offset + 1:
            partition.skip_expired(min(offset, self.cluster.starts(reads, [number])[number]))
        partition.changed |= offset != partition.offset
        partition.offset = offset

    def _tick(self) -> None:
        role = self._role
        now = time.monotonic()
        ends = self._watcher.ends
        self._ticked = now
        partitions = self._keeper.partitions
        if not self._watcher.trouble and now - self._failed_at >= RETRY_SECONDS and self._confirm():
            self._failure = None
            self._follow_positions()
        if not self._trouble() and now - self._status.kafka_away_at >= RECONNECT_SECONDS:
            read = [each for number, each in partitions.items() if self._reading.get(number) is each and number in ends]
            news = {each: each.pursuit.caught_up(each.offset, ends[each.number]) for each in read}
            if caught_up := {each: as_of for each, as_of in news.items() if as_of}:
                self._link.send(role.idle(caught_up))
        role.metrics.lag.set(sum(max(0, ends[n].offset - each.offset) for n, each in partitions.items() if n in ends))
        role.metrics.partitions.set(len(partitions) if self._keeper.assigned is not None else 0)
        role.measure([each.state for each in partitions.values()])
        role.rejects.review(now)
        if self._keeper.assigned is not None:
            role.follow(self._keeper.assigned)

    def _follow_positions(self) -> None:
        positions = self._link.positions()
        try:
            for number, partition in self._reading.items():
                if positions.get(number, 0) > partition.offset:
                    self._move(partition, positions[number])
        except ServerError as error:
            self._fail(error)

    def _confirm(self) -> bool:
        """Whether Kafka holds all outputs. If not, the worker pauses, so that they cannot pile up."""
        try:
            for partition in self._keeper.partitions.values():
                if not partition.lent:
                    self._role.deliver(partition)
        except ServerError as error:
            self._fail(error)
            return False
        if not (confirmed := self._link.confirmed(CONFIRM_SECONDS)):
            self._fail(KafkaTrouble("Kafka does not confirm what was sent; check its replicas and disks"))
        return confirmed

    def _checkpoint_due(self) -> bool:
        if self._keeper.saving or self._trouble():
            return False
        urgent = any(partition.whole for partition in self._keeper.partitions.values())
        return urgent or time.monotonic() >= self._next_checkpoint

    def _checkpoint(self) -> None:
        """1. Confirm the outputs. 2. Take what changed. 3. The keeper saves it, while reading goes on. 4. `_commit`."""
        began = time.monotonic()
        since = self._cycle_began or began
        size, complete = self._keeper.save(since) if self._confirm() else (0, True)
        self._cycle_began = None if complete else since
        self._next_checkpoint = max(since + self._checkpoint_seconds * complete, began + size / self._checkpoint_rate)

    def _commit(self) -> None:
        """For lag tools, and as the evidence by which a later owner can tell that Redis has lost data."""
        saved = {number: each.saved for number, each in self._keeper.partitions.items() if each.saved.offset}
        same = self._watcher.topics.get(self._role.reads) == self.cluster.topics[self._role.reads]
        again = time.monotonic() - self._committed_at >= COMMIT_AGAIN_SECONDS
        if (
            saved
            and same
            and (again or saved != self._committed)
            and self._keeper.assigned
            and not self._watcher.trouble
        ):
            self._link.commit(saved)
            self._committed = saved
            self._committed_at = time.monotonic()

    def _finish(self, seconds: float) -> None:
        """Save all that has been done."""
        deadline = time.monotonic() + seconds
        keeper = self._keeper
        assigned, keeper.assigned = keeper.assigned, None  # so that nothing is claimed on the way out
        while time.monotonic() < deadline and (keeper.saving or any(p.changed for p in keeper.partitions.values())):
            if not keeper.saving:
                self._checkpoint()
            keeper.tend(POLL_SECONDS)
        keeper.assigned = assigned
        self._commit()
