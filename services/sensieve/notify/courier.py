"""Takes the alert topic to one receiver, at its own pace. Its offsets stay before all that has not arrived.

Of several processes, the one that the group gives partition 0 reads all partitions, and the others stand by.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import msgspec

from sensieve.config.settings import Settings
from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.text import printable
from sensieve.core.times import HOUR, SECOND, parse_duration
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.librdkafka_clients import Reader
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.kafka.types import Commit, PartitionId
from sensieve.notify.receiver import Message, Receiver
from sensieve.protocol.records import Alert, Records
from sensieve.runtime.clock import wall_clock
from sensieve.runtime.metrics import NotifyMetrics
from sensieve.runtime.status import REMIND_SECONDS, STALLED_SECONDS

MOST_WAITING = 10_000  # messages; the rest wait in Kafka
FIRST_RETRY_SECONDS = 0.5
REJOIN_SECONDS = 5
COMMIT_SECONDS = 3  # even if nothing has moved, since a commit can fail without a word
OLD_NEWS = HOUR  # a new receiver is not told of incidents that ended before this

log = logging.getLogger(__name__)


class Courier(threading.Thread):
    def __init__(self, receiver: Receiver, settings: Settings, metrics: NotifyMetrics, stop: threading.Event) -> None:
        super().__init__(name=receiver.name, daemon=True)
        self.crash: BaseException | None = None
        self.joined = False
        self._receiver = receiver
        self._settings = settings
        self._metrics = metrics
        self._stopping = stop
        self._cluster = Cluster(settings)
        self._group = f"notify.{receiver.name}"
        self._active = self._taken_over = False
        self._offsets: dict[PartitionId, int] | None = None  # of the next records; None while nothing is read
        self._committed: dict[PartitionId, Commit] = {}
        self._old: set[str] = set()
        self._old_before = 0  # in Kafka's milliseconds; fixed when the receiver is new
        self._delay = self._retry_at = self._said_at = self._committed_at = 0.0
        self._beat = time.monotonic()

    @property
    def stalled(self) -> bool:
        return time.monotonic() - self._beat > STALLED_SECONDS

    def run(self) -> None:
        with closing(self._cluster):
            while not self._stopping.is_set():
                try:
                    self._session()
                except KafkaTrouble as error:
                    log.warning("%s: %s", self.name, printable(str(error)))
                    self._deliver()
                    self._stopping.wait(REJOIN_SECONDS)
                except BaseException as error:  # for the main thread to raise
                    self.crash = error
                    self._stopping.set()

    def _session(self) -> None:
        """For as long as the topic stays as it is."""
        cluster = self._cluster
        seconds = parse_duration(self._settings.kafka.session_timeout) / SECOND
        cluster.prepare("alerts")
        self._offsets = None
        with (
            closing(TopicWatcher(Cluster(self._settings), cluster.topics, "alerts")) as watcher,
            closing(Reader(cluster, cluster.name(self._group), seconds)) as reader,
        ):

            def assigned(_: object, partitions: list[Any]) -> None:
                reader.read({})
                self.joined, self._active = True, any(each.partition == 0 for each in partitions)
                self._taken_over = False
                self._offsets = None
                log.info(
                    "%s: %s %s",
                    self.name,
                    "delivering to" if self._active else "standing by for",
                    self._receiver.address,
                )

            def revoked(*_: object) -> None:
                """Incidents are still sent again until it is certain that another does it."""
                self._commit(reader, last=True)
                self._offsets = None

            reader.join(cluster.name("alerts"), assigned, revoked)
            while not self._stopping.is_set() and watcher.topics == cluster.topics:
                for records in reader.poll():
                    self._take(records)
                self._deliver(reader)
                self._commit(reader)
                self._measure(watcher)
            self._commit(reader, last=True)
            self._offsets = None

    def _take(self, records: Records) -> None:
        if self._offsets is not None:
            self._receiver.waiting.extend(each for each in _messages(records) if each.alert.id not in self._old)
            self._offsets[PartitionId(records.topic, records.partition)] = records.offsets[-1] + 1

    def _deliver(self, reader: Reader | None = None) -> None:
        self._beat = now = time.monotonic()
        if not self._active or now < self._retry_at:
            return
        receiver = self._receiver
        before = self._receiver.delivered
        try:
            if reader and not self._taken_over:
                self._take_over(reader)
            if reader and self._offsets:
                reader.pause(set(self._offsets) if len(receiver.waiting) >= MOST_WAITING else set())
            receiver.deliver()
        except ServerError as error:
            if not self._delay or now - self._said_at >= REMIND_SECONDS:
                log.warning("%s: %s; trying again until it works", self.name, printable(str(error)))
                self._said_at = now
            self._delay = min(max(2 * self._delay, FIRST_RETRY_SECONDS), receiver.longest_pause)
            self._retry_at = time.monotonic() + self._delay
            self._metrics.failures.labels(self.name).inc()
        else:
            if self._delay:
                log.info("%s: delivering again", self.name)
            self._delay = 0.0
        self._metrics.delivered.labels(self.name).inc(receiver.delivered - before)

    def _take_over(self, reader: Reader) -> None:
        cluster = self._cluster
        numbers = range(cluster.partitions("alerts"))
        commits = cluster.committed(self._group, "alerts", numbers)
        starts = cluster.starts("alerts", numbers)
        notes = {n: each.origin.partition(" ") for n, each in commits.items()}  # the topic's id, and `_old_before`
        offsets = {n: each.offset * (notes[n][0] in ("", cluster.identity("alerts"))) for n, each in commits.items()}
        noted = [int(note[2]) for note in notes.values() if note[2].isdecimal()]
        is_new = not any(each.offset for each in commits.values())
        self._old_before = min(noted, default=(wall_clock() - OLD_NEWS) // 1000 * is_new)
        if lost := sum(starts[n] - offset for n, offset in offsets.items() if 0 < offset < starts[n]):
            log.error(
                "%s: retention has removed %d alerts that were not delivered; raise retention.ms", self.name, lost
            )
            self._metrics.lost.labels(self.name).inc(lost)
        places = {PartitionId(cluster.name("alerts"), n): max(offsets[n], starts[n]) for n in numbers}
        self._old = self._ended_long_ago(places)
        self._receiver.take_over()
        self._offsets = places
        reader.read(places)
        self._taken_over = True

    def _ended_long_ago(self, places: dict[PartitionId, int]) -> set[str]:
        cluster = self._cluster
        before = self._old_before
        ended = set[str]()
        ends = cluster.ends("alerts", [lane.partition for lane in places])
        spans = {lane: range(offset, ends[lane.partition]) for lane, offset in places.items()}
        with closing(Reader(cluster, cluster.name(self._group))) as reader:
            for records in reader.scan(spans):
                self._beat = time.monotonic()
                old = (each for each in _messages(records) if records.sent(each.offset) < before)
                ended.update(each.alert.id for each in old if each.alert.status == "resolved")
        return ended

    def _safe(self) -> dict[PartitionId, int]:
        first = {message.partition: message.offset for message in reversed(self._receiver.waiting)}
        return {lane: first.get(lane.partition, offset) for lane, offset in (self._offsets or {}).items()}

    def _commit(self, reader: Reader, *, last: bool = False) -> None:
        note = f"{self._cluster.identity('alerts')} {self._old_before}"
        commits = {lane: Commit(offset, note) for lane, offset in self._safe().items()}
        if commits and (last or commits != self._committed or time.monotonic() - self._committed_at >= COMMIT_SECONDS):
            reader.commit(commits)
            self._committed = commits
            self._committed_at = time.monotonic()

    def _measure(self, watcher: TopicWatcher) -> None:
        ends = watcher.ends
        safe = self._safe()
        lag = sum(max(ends[lane.partition].offset - at, 0) for lane, at in safe.items() if lane.partition in ends)
        self._metrics.lag.labels(self.name).set(lag)
        self._metrics.failing.labels(self.name).set(self._active and bool(self._delay or watcher.trouble))


def _messages(records: Records) -> Iterator[Message]:
    for offset, data in zip(records.offsets, records.values, strict=True):
        try:
            yield Message(records.partition, offset, msgspec.json.decode(data or b"", type=Alert), data or b"")
        except (msgspec.MsgspecError, ValueError) as error:
            place = f"offset {offset} of partition {records.partition} of {records.topic}"
            log.warning("%s is not an alert, and is passed over: %s", place, printable(str(error)))
