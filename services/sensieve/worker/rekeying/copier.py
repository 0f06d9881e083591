"""The loop that copies one source's readings to the content stage's topic, keyed by sensor and in time order.

It keeps no state but its committed offsets, which stay below all that Kafka has not confirmed. A successor therefore
repeats some readings, and the content stage skips them as it does any that is not later than its sensor's last.
"""

import logging
import threading
import time

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.errors import KafkaTrouble, RegistryTrouble
from sensieve.core.text import counted
from sensieve.formats.streams import own_json
from sensieve.kafka.librdkafka_clients import Reader, Sender
from sensieve.kafka.topic_watcher import CatchUpTracker, EndOffset
from sensieve.kafka.types import Commit, Outgoing, PartitionId, Topic
from sensieve.protocol.records import Records
from sensieve.runtime.clock import wall_clock
from sensieve.worker.rekeying.merge import Merge
from sensieve.worker.rekeying.relayed_source import RelayedSource

ENDS_SECONDS = 0.25  # between two looks at where the partitions end
TOPICS_SECONDS = 5  # between two looks at which topics there are
COMMIT_SECONDS = 2  # between two commits
CONFIRM_SECONDS = 5  # that Kafka has to confirm what was sent
LATEST_MILLISECONDS = 2**52  # a producer may set any timestamp, and up to this one it fits an int64 in microseconds

log = logging.getLogger(__name__)


class Copier:
    """Copies from the committed offsets on, for as long as the source's topics stay as they are.

    It raises a ServerError when a server fails. Its owner then closes both clients, and begins again with a new one.
    """

    def __init__(self, source: RelayedSource, topics: dict[str, Topic], reader: Reader, sender: Sender) -> None:
        self._source = source
        self._topics = topics
        self._reader = reader
        self._sender = sender

        # The merge and the lists below go by a partition's index in this list.
        self._partitions: list[PartitionId] = []
        for name, topic in topics.items():
            self._partitions += [PartitionId(name, number) for number in range(topic.partitions)]
        self._index_of = {partition: index for index, partition in enumerate(self._partitions)}
        self._merge = Merge(len(self._partitions), source.settings.delay)
        self._catch_up_trackers = [CatchUpTracker() for _ in self._partitions]
        self._next_offsets = self._starting_offsets()

    def run(self, stopping: threading.Event) -> None:
        """Copy until `stopping` is set or the topics change, and then commit."""
        source = self._source
        self._reader.read(dict(zip(self._partitions, self._next_offsets, strict=True)))
        if not source.trouble:
            log.info("source %s: re-keying %s", source.label, counted(len(self._topics), "topic"))

        ends_seen_at = committed_at = topics_seen_at = time.monotonic()
        while not stopping.is_set():
            for records in self._reader.poll():
                self._take(records)

            now = time.monotonic()
            if now - ends_seen_at >= ENDS_SECONDS:
                self._compare_with_ends()
                ends_seen_at = time.monotonic()

            self._send_due_readings()

            if now - committed_at >= COMMIT_SECONDS:
                self._commit()
                committed_at = time.monotonic()
                source.note_working()

            if now - topics_seen_at >= TOPICS_SECONDS:
                if source.topics() != self._topics:
                    break
                topics_seen_at = time.monotonic()
        self._commit()

    def _starting_offsets(self) -> list[int]:
        """Return where to begin in each partition: at the group's commit if that is valid, else at the start."""
        cluster = self._source.unprefixed
        commits = cluster.commits(self._source.group, self._partitions)
        starts = cluster.starts_of(self._partitions)
        ends = cluster.ends_of(self._partitions)

        offsets = []
        for partition in self._partitions:
            commit = commits[partition]
            is_of_this_topic = commit.origin in ("", self._topics[partition.topic].identity)
            is_valid = is_of_this_topic and commit.offset <= ends[partition]
            offset = commit.offset if is_valid else 0
            self._report_if_expired(partition, offset, starts[partition])
            offsets.append(max(offset, starts[partition]))
        return offsets

    def _report_if_expired(self, partition: PartitionId, next_offset: int, first_kept: int) -> None:
        """Log and count the records that retention removed before they were read, if there are any."""
        if 0 < next_offset < first_kept:
            lost = first_kept - next_offset
            text = "retention has removed %d unread records from partition %d of %s; raise retention.ms"
            log.error(text, lost, partition.partition, partition.topic)
            self._source.metrics.recoveries.labels("retention").inc()
            self._source.metrics.lost.inc(lost)

    def _take(self, records: Records) -> None:
        """Decode one partition's records. Their readings go into the merge, and bad records to the rejected topic."""
        source = self._source
        partition = PartitionId(records.topic, records.partition)
        index = self._index_of[partition]

        expected_offset = self._next_offsets[index]
        first_offset = records.offsets[0]
        if first_offset > expected_offset + 1:  # a gap of one is a transaction's marker
            first_kept = source.unprefixed.starts_of([partition])[partition]
            self._report_if_expired(partition, expected_offset, min(first_kept, first_offset))

        try:
            decoded = source.decode(records)
        except RegistryTrouble:
            self._commit()  # or each new attempt would repeat what came before
            raise

        batch = decoded.batch
        sent = _sent_times(records, batch.record)
        encoded = list(own_json.encode(batch, source.config))
        self._merge.add(index, batch.time, batch.record, sent, encoded, wall_clock())

        rejected = [
            source.rejects.reject(records, place, problem.cause, str(problem))
            for place, problem in decoded.problems.items()
        ]
        self._sender.send(rejected)

        record_count = len(records.offsets)
        source.rejects.count(record_count)
        source.rejects.note_yield(record_count - len(rejected), len(batch))
        source.metrics.source_records.labels(source.label).inc(record_count)
        self._next_offsets[index] = records.offsets[-1] + 1

    def _compare_with_ends(self) -> None:
        """Tell the merge which partitions have caught up, pause those that are far ahead, and report the lag."""
        asked_at = wall_clock()
        ends = self._source.unprefixed.ends_of(self._partitions)
        positions = self._reader.positions()  # these can be past a transaction's marker, unlike any record's offset
        for index, partition in enumerate(self._partitions):
            next_offset = max(self._next_offsets[index], positions.get(partition, 0))
            self._next_offsets[index] = next_offset
            caught_up_at = self._catch_up_trackers[index].caught_up(next_offset, EndOffset(ends[partition], asked_at))
            if caught_up_at:
                self._merge.caught_up(index, caught_up_at)

        end_offsets = np.array([ends[partition] for partition in self._partitions])
        unread = np.maximum(end_offsets - self._next_offsets, 0)
        to_pause = np.flatnonzero(self._merge.partitions_to_pause(unread > 0))
        self._reader.pause({self._partitions[index] for index in to_pause})
        self._report(lag=int(unread.sum()))

    def _report(self, lag: int) -> None:
        source = self._source
        source.metrics.source_lag.labels(source.label).set(lag)
        source.metrics.source_waiting.labels(source.label).set(len(self._merge))
        source.rejects.review(time.monotonic())
        if self._merge.overflowed:
            source.warn("too many readings wait for their turn, so some leave early; lower its lateness")
            self._merge.overflowed = 0

    def _send_due_readings(self) -> None:
        source = self._source
        cluster = source.cluster
        topic = cluster.name("readings")
        released = self._merge.release(wall_clock())
        outgoing = [Outgoing(topic, cluster.partition_for("readings", key), key, value) for key, value in released]
        self._sender.send(outgoing)
        source.metrics.source_readings.labels(source.label).inc(len(released))

    def _commit(self) -> None:
        """Wait until Kafka has all that was sent. Then commit up to each partition's first reading that still waits."""
        if not self._sender.confirmed(CONFIRM_SECONDS):
            raise KafkaTrouble("Kafka does not confirm what was sent", fix="check its replicas and disks")
        offsets = np.minimum(self._next_offsets, self._merge.first_offsets()).tolist()
        commits = {}
        for partition, offset in zip(self._partitions, offsets, strict=True):
            commits[partition] = Commit(offset, origin=self._topics[partition.topic].identity)
        self._reader.commit(commits)


def _sent_times(records: Records, offset_of_reading: Array) -> Array:
    """Return Kafka's timestamp of each reading's record, in microseconds."""
    offsets, record_of_reading = np.unique(offset_of_reading, return_inverse=True)
    milliseconds = np.array([records.sent(offset) for offset in offsets.tolist()], np.int64)
    microseconds = milliseconds.clip(0, LATEST_MILLISECONDS) * 1000
    return np.asarray(microseconds[record_of_reading])
