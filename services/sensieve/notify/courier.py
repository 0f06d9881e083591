"""Takes the alert topic to one receiver, at that receiver's own pace.

Each receiver has a consumer group of its own, whose offsets stay before every message that has not arrived.
Of several processes, the one that the group gives partition 0 reads all partitions, and the others stand by.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

import msgspec

from sensieve.config.settings import Settings
from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.text import printable
from sensieve.core.times import SECOND, parse_duration
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.librdkafka_clients import Reader
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.kafka.types import Commit, PartitionId
from sensieve.notify.receiver import Message, Receiver
from sensieve.notify.resuming import NO_CUTOFF, commit_note, find_resumption
from sensieve.protocol.records import Alert, Records
from sensieve.runtime.clock import wall_clock
from sensieve.runtime.metrics import NotifyMetrics
from sensieve.runtime.status import REMIND_SECONDS, STALLED_SECONDS

TOPIC = "alerts"  # without the prefix
MOST_WAITING = 10_000  # messages in memory; the rest wait in Kafka
FIRST_PAUSE_SECONDS = 0.5  # after a failed delivery; it doubles with each further failure
REJOIN_SECONDS = 5  # after trouble with Kafka
COMMIT_SECONDS = 3  # between commits even if nothing has moved, since a commit can fail without a word

log = logging.getLogger(__name__)


class Courier(threading.Thread):
    """The thread that serves one receiver, until `stop` is set.

    It outlasts any trouble with a server. After any other error it leaves that in `crash`, and sets `stop` itself.
    """

    def __init__(self, receiver: Receiver, settings: Settings, metrics: NotifyMetrics, stop: threading.Event) -> None:
        super().__init__(name=receiver.name, daemon=True)
        self.crash: BaseException | None = None  # for the main thread to raise
        self.has_joined = False  # whether it has ever joined its group

        self._receiver = receiver
        self._settings = settings
        self._metrics = metrics
        self._stopping = stop
        self._cluster = Cluster(settings)
        self._group = f"notify.{receiver.name}"

        self._is_active = False  # False while it stands by
        self._has_taken_over = False  # since the last rebalance
        self._next_offsets: dict[PartitionId, int] | None = None  # None while nothing is read
        self._last_commits: dict[PartitionId, Commit] = {}
        self._cutoff = NO_CUTOFF  # see resuming.py
        self._old_incidents: set[str] = set()  # the ids of those that ended before the cutoff

        self._pause_seconds = 0.0  # 0 unless the last delivery failed

        # These are on the monotonic clock.
        self._retry_at = 0.0
        self._warned_at = 0.0
        self._committed_at = 0.0
        self._last_sign_of_life = time.monotonic()

    @property
    def is_stalled(self) -> bool:
        """Whether the thread seems to hang."""
        return time.monotonic() - self._last_sign_of_life > STALLED_SECONDS

    def run(self) -> None:
        with closing(self._cluster):
            while not self._stopping.is_set():
                try:
                    self._serve_as_member()
                except KafkaTrouble as error:
                    log.warning("%s: %s", self.name, printable(str(error)))
                    self._deliver(reader=None)  # so that incidents stay firing while Kafka is away
                    self._stopping.wait(REJOIN_SECONDS)
                except BaseException as error:
                    self.crash = error
                    self._stopping.set()

    def _serve_as_member(self) -> None:
        """Join the group and deliver, until it is time to stop, or the topic is replaced or gets more partitions."""
        cluster = self._cluster
        session_seconds = parse_duration(self._settings.kafka.session_timeout) / SECOND
        cluster.prepare(TOPIC)
        self._next_offsets = None

        with (
            closing(TopicWatcher(Cluster(self._settings), cluster.topics, TOPIC)) as watcher,
            closing(Reader(cluster, cluster.name(self._group), session_seconds)) as reader,
        ):
            reader.join(cluster.name(TOPIC), partial(self._on_assigned, reader), partial(self._on_revoked, reader))
            while not self._stopping.is_set() and watcher.topics == cluster.topics:
                for records in reader.poll():
                    self._enqueue(records)
                self._deliver(reader)
                self._commit(reader)
                self._update_gauges(watcher)
            self._stop_reading(reader)

    def _on_assigned(self, reader: Reader, _consumer: object, partitions: list[Any]) -> None:
        """Become active or stand by. Nothing is read until `_take_over` has found where to go on."""
        reader.read({})
        self.has_joined = True
        self._is_active = any(assigned.partition == 0 for assigned in partitions)
        self._has_taken_over = False
        self._next_offsets = None

        role = "delivering to" if self._is_active else "standing by for"
        log.info("%s: %s %s", self.name, role, self._receiver.address)

    def _on_revoked(self, reader: Reader, _consumer: object, _partitions: list[Any]) -> None:
        """Stop reading, but stay active: incidents are sent again until it is certain that another process does it."""
        self._stop_reading(reader)

    def _stop_reading(self, reader: Reader) -> None:
        self._commit(reader, force=True)
        self._next_offsets = None

    def _enqueue(self, records: Records) -> None:
        """Put the alerts in these records in the receiver's queue."""
        if self._next_offsets is None:
            return
        for message in _decode_messages(records):
            if message.alert.id not in self._old_incidents:
                self._receiver.waiting.append(message)
        self._next_offsets[PartitionId(records.topic, records.partition)] = records.offsets[-1] + 1

    def _deliver(self, reader: Reader | None) -> None:
        """Give the receiver a turn, unless this courier stands by, or pauses after a failure."""
        now = time.monotonic()
        self._last_sign_of_life = now
        if not self._is_active or now < self._retry_at:
            return

        delivered_before = self._receiver.delivered
        try:
            if reader:
                if not self._has_taken_over:
                    self._take_over(reader)
                self._pause_reading_if_full(reader)
            self._receiver.deliver()
        except ServerError as error:
            self._note_failure(error, now)
        else:
            self._note_success()
        self._metrics.delivered.labels(self.name).inc(self._receiver.delivered - delivered_before)

    def _pause_reading_if_full(self, reader: Reader) -> None:
        if not self._next_offsets:
            return
        is_full = len(self._receiver.waiting) >= MOST_WAITING
        reader.pause(set(self._next_offsets) if is_full else set())

    def _note_failure(self, error: ServerError, attempted_at: float) -> None:
        """Count a failed delivery, log it now and then, and put off the next attempt."""
        is_first = not self._pause_seconds
        if is_first or attempted_at - self._warned_at >= REMIND_SECONDS:
            log.warning("%s: %s; trying again until it works", self.name, printable(str(error)))
            self._warned_at = attempted_at

        doubled = max(2 * self._pause_seconds, FIRST_PAUSE_SECONDS)
        self._pause_seconds = min(doubled, self._receiver.longest_pause_seconds)
        self._retry_at = time.monotonic() + self._pause_seconds
        self._metrics.failures.labels(self.name).inc()

    def _note_success(self) -> None:
        if self._pause_seconds:
            log.info("%s: delivering again", self.name)
        self._pause_seconds = 0.0

    def _take_over(self, reader: Reader) -> None:
        """Start to read every partition, from where the group's last active courier stopped."""
        cluster = self._cluster
        numbers = range(cluster.partitions(TOPIC))
        commits = cluster.committed(self._group, TOPIC, numbers)
        starts = cluster.starts(TOPIC, numbers)
        resumption = find_resumption(commits, starts, cluster.identity(TOPIC), wall_clock())

        if resumption.lost:
            log.error(
                "%s: retention has removed %d alerts that were not delivered; raise retention.ms",
                self.name,
                resumption.lost,
            )
            self._metrics.lost.labels(self.name).inc(resumption.lost)

        offsets = {PartitionId(cluster.name(TOPIC), number): resumption.offsets[number] for number in numbers}
        self._cutoff = resumption.cutoff
        self._old_incidents = self._find_old_incidents(offsets)

        self._receiver.take_over()
        self._next_offsets = offsets
        reader.read(offsets)
        self._has_taken_over = True

    def _find_old_incidents(self, offsets: dict[PartitionId, int]) -> set[str]:
        """Scan the topic from these offsets on, and return the ids of the incidents that ended before the cutoff."""
        cluster = self._cluster
        ends = cluster.ends(TOPIC, [partition_id.partition for partition_id in offsets])
        spans = {partition_id: range(offset, ends[partition_id.partition]) for partition_id, offset in offsets.items()}

        old_incidents = set()
        with closing(Reader(cluster, cluster.name(self._group))) as scanner:
            for records in scanner.scan(spans):
                self._last_sign_of_life = time.monotonic()
                for message in _decode_messages(records):
                    if message.alert.status == "resolved" and records.sent(message.offset) < self._cutoff:
                        old_incidents.add(message.alert.id)
        return old_incidents

    def _undelivered_offsets(self) -> dict[PartitionId, int]:
        """Return each partition's offset of the first message that has not arrived, whether waiting or unread."""
        if self._next_offsets is None:
            return {}
        # It goes backwards, so that each partition's earliest message is the one that stays.
        first_waiting = {message.partition: message.offset for message in reversed(self._receiver.waiting)}
        return {
            partition_id: first_waiting.get(partition_id.partition, next_offset)
            for partition_id, next_offset in self._next_offsets.items()
        }

    def _commit(self, reader: Reader, *, force: bool = False) -> None:
        """Commit how far delivery has come, if that has changed or was last committed a while ago."""
        note = commit_note(self._cluster.identity(TOPIC), self._cutoff)
        commits = {partition_id: Commit(offset, note) for partition_id, offset in self._undelivered_offsets().items()}
        if not commits:
            return

        is_due = time.monotonic() - self._committed_at >= COMMIT_SECONDS
        if force or is_due or commits != self._last_commits:
            reader.commit(commits)
            self._last_commits = commits
            self._committed_at = time.monotonic()

    def _update_gauges(self, watcher: TopicWatcher) -> None:
        ends = watcher.ends
        lag = 0
        for partition_id, offset in self._undelivered_offsets().items():
            if partition_id.partition in ends:
                lag += max(ends[partition_id.partition].offset - offset, 0)
        self._metrics.lag.labels(self.name).set(lag)

        is_in_trouble = bool(self._pause_seconds or watcher.trouble)
        self._metrics.failing.labels(self.name).set(self._is_active and is_in_trouble)


def _decode_messages(records: Records) -> Iterator[Message]:
    """Yield the alerts in these records. Anything else is logged and passed over."""
    for offset, value in zip(records.offsets, records.values, strict=True):
        data = value or b""
        try:
            alert = msgspec.json.decode(data, type=Alert)
        except (msgspec.MsgspecError, ValueError) as error:
            place = f"offset {offset} of partition {records.partition} of {records.topic}"
            log.warning("%s is not an alert, and is passed over: %s", place, printable(str(error)))
        else:
            yield Message(records.partition, offset, alert, data)
