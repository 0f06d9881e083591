"""A worker's time in its consumer group, on any engine. `PollLoop.turn` is the whole of what a worker does."""

import logging
import math
import threading
from bisect import bisect_left
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from typing import Any

from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.times import MILLISECOND, SECOND, parse_duration
from sensieve.engines.link import Connect, Link
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.protocol.records import Records
from sensieve.runtime.status import Status
from sensieve.worker.checkpointing.checkpointer import Checkpointer
from sensieve.worker.checkpointing.owned_partitions import OwnedPartitions
from sensieve.worker.checkpointing.saver import Saver
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

TICK_SECONDS = 0.5
RETRY_SECONDS = 1  # after a failure
CONFIRM_SECONDS = 2
HAND_OVER_SECONDS = 5  # for the last checkpoint; after that, the next owner replays from the one before

log = logging.getLogger(__name__)


class PollLoop:
    """Reads, judges, sends and checkpoints. It is the engine's `GroupMember`.

    When a server is away it *pauses*: it stays in its group but reads nothing, so its memory does not grow.
    """

    def __init__(
        self, role: Role[Any], owned: OwnedPartitions, saver: Saver, watcher: TopicWatcher, status: Status
    ) -> None:
        self.cluster = role.cluster
        self.topic = role.cluster.name(role.reads)
        self.group = role.cluster.name(role.name)
        self.session_seconds = parse_duration(role.config.settings.kafka.session_timeout) / SECOND
        self.gather_seconds = role.gather_seconds
        self._role = role
        self._clock = role.clock
        self._owned = owned
        self._saver = saver
        self._watcher = watcher
        self._status = status
        self._link: Link  # this and the next exist while it is `joined`
        self._checkpointer: Checkpointer
        self._reading: dict[int, Partition[Any]] = {}  # what the link was last told to give
        self._failure: ServerError | None = None  # of the loop's own latest step
        self._failed_at = -math.inf
        self._ticked_at = self._clock.monotonic()

    @contextmanager
    def joined(self, connect: Connect) -> Iterator[None]:
        """Be a member of the group for as long as the `with` block lasts."""
        with closing(connect(self)) as self._link:
            self._checkpointer = Checkpointer(
                self._role, self._owned, self._saver, self._watcher, self._link, self._outputs_confirmed
            )
            yield

    def run(self, stop: threading.Event) -> None:
        """Turn until `stop` is set or the topics change, and then save. Raises KafkaTrouble if the engine fails."""
        while not stop.is_set() and self._watcher.topics == self.cluster.topics:
            self.turn()

        # If the outputs went to a topic that is gone, nothing is saved. The replay then sends the latest of them again.
        output = self._watcher.topics.get(self._role.writes)
        if output and output.identity == self.cluster.identity(self._role.writes):
            self._checkpointer.save_everything(math.inf if stop.is_set() else HAND_OVER_SECONDS)

    def turn(self) -> None:
        """Go once round the loop."""
        for records in self._link.poll():
            self._handle(records)
        if self._clock.monotonic() - self._ticked_at >= TICK_SECONDS:
            self._tick()
        self._saver.advance()
        self._owned.advance_restores()
        self._checkpointer.advance(paused=self._trouble() is not None)
        self._pause_or_resume()
        self._status.report(self._trouble(), self._waiting_for())

    # The group.

    def assigned(self, partitions: Collection[int]) -> None:
        self._reading = {}
        self._owned.assign(partitions)
        if partitions:
            log.info("%s: given partitions %s", self.topic, ", ".join(map(str, sorted(partitions))))
        else:
            log.info("%s: no partition is free, standing by", self.topic)

    def revoked(self, *, lost: bool) -> None:
        self._reading = {}
        if not lost and not self._trouble():
            self._checkpointer.save_everything(HAND_OVER_SECONDS)
        self._owned.assigned = None

    # Records.

    def _handle(self, records: Records) -> None:
        partition = self._reading.get(records.partition)
        if partition is None or not self._owned.has(partition):
            return
        cut = bisect_left(records.offsets, self._role.batch_boundary(partition.state))
        if 0 < cut < len(records.offsets):
            for part in slice(None, cut), slice(cut, None):
                self._handle(records._replace(offsets=records.offsets[part], values=records.values[part]))
            return

        try:
            self._follow_link(partition, records.offsets[0])
            with self._role.metrics.batch_time.time():
                outgoing = self._role.process(partition, records)
        except ServerError as error:  # nothing has changed, and these records will come again
            self._fail(error)
            return
        partition.move_to(records.offsets[-1] + 1)
        self._count(records)

        self._link.send(outgoing)  # candidates, cleansed readings and rejects
        try:
            self._role.send_alerts(partition)
        except ServerError as error:
            self._fail(error)

    def _follow_link(self, partition: Partition[Any], offset: int) -> None:
        """Go on from the offset at which the link is. One that is not the expected one shows a loss in Kafka."""
        reads = self._role.reads
        if offset < partition.offset:
            if self.cluster.describe([reads]).get(reads) != self.cluster.topics[reads]:
                raise KafkaTrouble(f"{self.topic} has changed")
            partition.rewind()
            self._role.note_lost_progress(partition.state, 0)
        elif offset > partition.offset + 1:  # a gap of one is a transaction's marker
            start = self.cluster.starts(reads, [partition.number])[partition.number]
            partition.skip_expired(min(offset, start))
        partition.move_to(offset)

    def _count(self, records: Records) -> None:
        self._role.metrics.records.inc(len(records.offsets))
        self._role.rejects.count(len(records.offsets))
        sent = records.sent(records.offsets[0]) * MILLISECOND
        if sent > 0:
            self._role.metrics.latency.observe(max(self._clock.wall() - sent, 0) / SECOND)

    def _outputs_confirmed(self) -> bool:
        """Return whether Kafka has all outputs. If not, the worker pauses, so that they cannot pile up."""
        try:
            for partition in self._owned.all():
                if not partition.state_is_borrowed:
                    self._role.send_alerts(partition)
        except ServerError as error:
            self._fail(error)
            return False
        if not self._link.confirmed(CONFIRM_SECONDS):
            self._fail(KafkaTrouble("Kafka does not confirm what was sent", fix="check its replicas and disks"))
            return False
        return True

    # Twice a second.

    def _tick(self) -> None:
        now = self._clock.monotonic()
        self._ticked_at = now
        may_try = not self._watcher.trouble and now - self._failed_at >= RETRY_SECONDS
        if may_try and self._outputs_confirmed():
            self._failure = None
            self._follow_positions()
        if not self._trouble() and not self._status.kafka_was_just_away:
            self._announce_progress()
        self._update_gauges()
        self._role.rejects.review(now)
        if self._owned.assigned is not None:
            self._role.run_side_work(self._owned.assigned)

    def _follow_positions(self) -> None:
        """Pass the offsets that gave no record: transaction markers, and records that have expired."""
        positions = self._link.positions()
        try:
            for number, partition in self._reading.items():
                if positions.get(number, 0) > partition.offset:
                    self._follow_link(partition, positions[number])
        except ServerError as error:
            self._fail(error)

    def _announce_progress(self) -> None:
        """Tell the role up to which wall-clock time each partition has been read."""
        ends = self._watcher.ends
        caught_up = {}
        for number, partition in self._reading.items():
            if number in ends and self._owned.has(partition):
                time = partition.catch_up.caught_up(partition.offset, ends[number])
                if time:
                    caught_up[partition] = time
        if caught_up:
            self._link.send(self._role.on_caught_up(caught_up))

    def _update_gauges(self) -> None:
        ends = self._watcher.ends
        partitions = self._owned.all()
        lags = [ends[each.number].offset - each.offset for each in partitions if each.number in ends]
        self._role.metrics.lag.set(sum(max(lag, 0) for lag in lags))
        self._role.metrics.partitions.set(0 if self._owned.assigned is None else len(partitions))
        self._role.update_gauges([each.state for each in partitions])

    # Pausing.

    def _trouble(self) -> ServerError | None:
        """Return why the worker must pause, or None."""
        return self._watcher.trouble or self._saver.trouble or self._owned.trouble or self._failure

    def _waiting_for(self) -> str | None:
        """Return why the worker is not ready even though no server is away, or None."""
        if self._owned.assigned is None:
            return "joining the group"
        if not self._owned.all_restored:
            return "restoring"
        return self._role.side_work_trouble

    def _fail(self, error: ServerError) -> None:
        """Pause until a later tick finds all outputs confirmed."""
        self._failure = error
        self._failed_at = self._clock.monotonic()
        if self._reading:
            self._read({})

    def _pause_or_resume(self) -> None:
        wanted = {}
        if not self._trouble() and self._owned.assigned is not None:
            wanted = {each.number: each for each in self._owned.all() if not each.state_is_borrowed}
        if wanted == self._reading:
            return
        # Each change makes the link fetch anew. So a first start waits a little for all partitions to be restored.
        is_starting = wanted and not self._reading
        if is_starting and not self._owned.all_restored and not self._owned.is_slow_to_restore:
            return
        self._read(wanted)

    def _read(self, partitions: dict[int, Partition[Any]]) -> None:
        self._reading = partitions
        self._link.read({number: partition.offset for number, partition in partitions.items()})
