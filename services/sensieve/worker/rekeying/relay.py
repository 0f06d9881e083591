"""Re-keying: copies one source's readings to the content stage's topic, keyed by sensor and in time order.

It keeps no state but its committed offsets, which stay below all that Kafka has not confirmed. A successor therefore
repeats some readings, and the content stage skips them as it does any that is not later than its sensor's last.
"""

import logging
import math
import threading
import time
from contextlib import closing

import numpy as np

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.errors import KafkaTrouble, RegistryTrouble, ServerError
from sensieve.core.text import counted, printable
from sensieve.formats.streams import own_json
from sensieve.formats.streams.decoders import decoder_for
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.librdkafka_clients import Reader, Sender
from sensieve.kafka.topic_watcher import CatchUpTracker, EndOffset
from sensieve.kafka.types import Commit, Outgoing, PartitionId, Topic
from sensieve.protocol.records import Records
from sensieve.runtime.clock import wall_clock
from sensieve.runtime.metrics import ContentMetrics
from sensieve.runtime.status import REMIND_SECONDS
from sensieve.worker.rejects import Rejects
from sensieve.worker.rekeying.merge import Merge

GROUP = "sources"
LOOK_SECONDS = 0.25  # at the partitions' ends
TOPICS_SECONDS = 5
COMMIT_SECONDS = 2
CONFIRM_SECONDS = 5
RETRY_SECONDS = 2

log = logging.getLogger(__name__)


class Relay(threading.Thread):
    def __init__(self, source: Source, config: Config, cluster: Cluster, metrics: ContentMetrics) -> None:
        super().__init__(name="relay", daemon=True)
        self.trouble: ServerError | None = None
        self.crash: Exception | None = None
        self.stopping = threading.Event()
        self.source = source
        self.config = config
        self.cluster = cluster
        self.metrics = metrics
        self.outside = Cluster(config.settings, prefixed=False)
        self.decode = decoder_for(source, config)
        self.rejects = Rejects(cluster, source.topic, metrics)
        self._said: dict[str, float] = {}

    def run(self) -> None:
        with closing(self.outside):
            while not self.stopping.is_set() and not self.crash:
                try:
                    self._attempt()
                except ServerError as error:
                    self.trouble = error
                    self.remind(f"paused: {printable(str(error))}")
                    self.stopping.wait(RETRY_SECONDS)
                except Exception as error:  # for the worker's own thread to raise
                    self.crash = error
                self.metrics.source_paused.labels(self.source.topic).set(self.trouble is not None)
        for gauge in self.metrics.source_lag, self.metrics.source_held, self.metrics.source_paused:
            gauge.labels(self.source.topic).set(0)
        self.metrics.note_rejected_share(self.source.topic, 0)

    def topics(self) -> dict[str, Topic]:
        return self.outside.describe(self.outside.matching(self.source))

    def remind(self, text: str) -> None:
        if time.monotonic() - self._said.get(text, -math.inf) >= REMIND_SECONDS:
            self._said = {text: time.monotonic()}
            log.warning("source %s: %s", self.source.topic, text)

    def recovered(self) -> None:
        if self.trouble:
            log.info("source %s: resumed", self.source.topic)
            self.trouble = None
            self._said = {}
            self.metrics.source_paused.labels(self.source.topic).set(0)

    def _attempt(self) -> None:
        if not (topics := self.topics()):
            self.recovered()
            self.remind("no such topic yet, or this user may not see it")
            self.stopping.wait(RETRY_SECONDS)
            return
        with closing(Reader(self.cluster, self.cluster.name(GROUP))) as reader, closing(Sender(self.cluster)) as sender:
            _Run(self, topics, reader, sender).go()


class _Run:
    """From the committed offsets on, for as long as the topics stay as they are."""

    def __init__(self, relay: Relay, topics: dict[str, Topic], reader: Reader, sender: Sender) -> None:
        self._relay = relay
        self._topics = topics
        self._reader = reader
        self._sender = sender
        self._lanes = [
            PartitionId(name, number) for name, topic in topics.items() for number in range(topic.partitions)
        ]
        self._numbers = {lane: number for number, lane in enumerate(self._lanes)}
        self._merge = Merge(len(self._lanes), relay.source.delay)
        self._pursuits = [CatchUpTracker() for _ in self._lanes]
        self._offsets = self._starts()  # of each lane's next record
        self._label = relay.source.topic

    def go(self) -> None:
        relay = self._relay
        self._reader.read(dict(zip(self._lanes, self._offsets, strict=True)))
        if not relay.trouble:
            log.info("source %s: re-keying %s", self._label, counted(len(self._topics), "topic"))
        looked = committed = listed = time.monotonic()
        while not relay.stopping.is_set():
            for records in self._reader.poll():
                self._take(records)
            if (now := time.monotonic()) - looked >= LOOK_SECONDS:
                self._look()
                looked = time.monotonic()
            self._pass_on()
            if now - committed >= COMMIT_SECONDS:
                self._commit()
                committed = time.monotonic()
                relay.recovered()
            if now - listed >= TOPICS_SECONDS:
                if relay.topics() != self._topics:
                    break
                listed = time.monotonic()
        self._commit()

    def _starts(self) -> list[int]:
        outside = self._relay.outside
        commits = outside.commits(self._relay.cluster.name(GROUP), self._lanes)
        starts = outside.starts_of(self._lanes)
        ends = outside.ends_of(self._lanes)
        offsets = []
        for lane in self._lanes:
            offset, origin = commits[lane]
            offset *= origin in ("", self._topics[lane.topic].identity) and offset <= ends[lane]
            self._note_expired(lane, offset, starts[lane])
            offsets.append(max(offset, starts[lane]))
        return offsets

    def _note_expired(self, lane: PartitionId, offset: int, start: int) -> None:
        if 0 < offset < start:
            text = "retention has removed %d unread records from partition %d of %s; raise retention.ms"
            log.error(text, start - offset, lane.partition, lane.topic)
            self._relay.metrics.recoveries.labels("retention").inc()
            self._relay.metrics.lost.inc(start - offset)

    def _take(self, records: Records) -> None:
        relay = self._relay
        lane = PartitionId(records.topic, records.partition)
        number = self._numbers[lane]
        if records.offsets[0] > self._offsets[number] + 1:  # one too far is a transaction's marker
            start = relay.outside.starts_of([lane])[lane]
            self._note_expired(lane, self._offsets[number], min(start, records.offsets[0]))
        try:
            decoded = relay.decode(records)
        except RegistryTrouble:
            self._commit()  # or each new attempt would repeat what came before
            raise
        batch = decoded.batch
        offsets, inverse = np.unique(batch.record, return_inverse=True)
        sent = np.array([records.sent(offset) for offset in offsets.tolist()], np.int64).clip(0, 2**52)[inverse] * 1000
        self._merge.add(
            number, batch.time, batch.record, sent, list(own_json.encode(batch, relay.config)), wall_clock()
        )
        self._sender.send(
            [relay.rejects.reject(records, n, bad.cause, str(bad)) for n, bad in decoded.problems.items()]
        )
        relay.rejects.count(len(records.offsets))
        relay.rejects.note_yield(len(records.offsets) - len(decoded.problems), len(batch))
        relay.metrics.source_records.labels(self._label).inc(len(records.offsets))
        self._offsets[number] = records.offsets[-1] + 1

    def _look(self) -> None:
        relay = self._relay
        asked = wall_clock()
        ends = relay.outside.ends_of(self._lanes)
        positions = self._reader.positions()
        for number, lane in enumerate(self._lanes):
            self._offsets[number] = max(self._offsets[number], positions.get(lane, 0))
            if as_of := self._pursuits[number].caught_up(self._offsets[number], EndOffset(ends[lane], asked)):
                self._merge.caught_up(number, as_of)
        unread = np.maximum(np.array([ends[lane] for lane in self._lanes]) - self._offsets, 0)
        self._reader.pause({self._lanes[number] for number in np.flatnonzero(self._merge.ahead(unread > 0))})
        relay.metrics.source_lag.labels(self._label).set(int(unread.sum()))
        relay.metrics.source_held.labels(self._label).set(len(self._merge))
        relay.rejects.review(time.monotonic())
        if self._merge.overflowed:
            relay.remind("too many readings wait for their turn, so some leave early; lower its lateness")
            self._merge.overflowed = 0

    def _pass_on(self) -> None:
        cluster = self._relay.cluster
        released = self._merge.release(wall_clock())
        topic = cluster.name("readings")
        self._sender.send(
            [Outgoing(topic, cluster.partition_for("readings", key), key, data) for key, data in released]
        )
        self._relay.metrics.source_readings.labels(self._label).inc(len(released))

    def _commit(self) -> None:
        if not self._sender.confirmed(CONFIRM_SECONDS):
            raise KafkaTrouble("Kafka does not confirm what was sent; check its replicas and disks")
        offsets = np.minimum(self._offsets, self._merge.first_offsets()).tolist()
        pairs = zip(self._lanes, offsets, strict=True)
        self._reader.commit({lane: Commit(offset, self._topics[lane.topic].identity) for lane, offset in pairs})


class Relays:
    """Source N is relayed by whoever has partition N of the content stage's topic. An overlap only repeats readings."""

    def __init__(self, config: Config, cluster: Cluster, metrics: ContentMetrics) -> None:
        self._sources = [source for source in config.settings.sources if source.rekey]
        self._shared = config, cluster, metrics
        self._cluster = cluster
        self._running: dict[int, Relay] = {}
        self._stopped: list[Relay] = []

    @property
    def trouble(self) -> ServerError | None:
        return next((relay.trouble for relay in self._running.values() if relay.trouble), None)

    def follow(self, partitions: frozenset[int]) -> None:
        for number, source in enumerate(self._sources):
            ours = number % self._cluster.partitions("readings") in partitions
            if ours and number not in self._running:
                self._running[number] = Relay(source, *self._shared)
                self._running[number].start()
            elif not ours and number in self._running:
                self._stopped = [*filter(Relay.is_alive, self._stopped), self._running.pop(number)]
                self._stopped[-1].stopping.set()
        if crash := next((relay.crash for relay in self._running.values() if relay.crash), None):
            raise crash

    def stop(self) -> None:
        self.follow(frozenset())
        for relay in self._stopped:
            relay.join(2 * CONFIRM_SECONDS)
