"""Writes one context partition's alerts so that the topic holds each once, whoever else has owned the partition.

The checkpoint says how far the alert topic went. What lies beyond that is read back, and not sent again when the
replay comes to it. A former owner that is still writing collides with us in `sequenced`, and is read back likewise.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from typing import Any

import msgspec
from kafka import TopicPartition
from msgspec import Struct, field, msgpack

from sensieve.alerts.incidents import abandoned
from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.cluster import REQUEST_SECONDS, Cluster
from sensieve.kafka.sequenced_topic import SEQUENCES, Entry, OutOfTurn, SequencedTopic
from sensieve.protocol.records import Alert
from sensieve.runtime.metrics import ContextMetrics

HEADER = "sensieve-writer"  # the partition of candidates, the producer id and the sequence number
MOST_AT_ONCE = 1000
REPLICATION_SECONDS = 60  # twice the time after which Kafka gives up on a replica
READ_BACK_SECONDS = 300  # so that a recovery has little of the other partitions' alerts to read

Places = dict[int, tuple[int, int]]  # per partition of the alert topic: the next offset, and our next sequence number


class _Stored(Struct):
    topic: str
    producer: tuple[int, int]
    places: Places = field(default_factory=dict)  # all that lies before them is in the checkpoint's state
    judged: int = 0  # candidates before this offset were judged by a state that Redis has lost
    held: dict[str, Alert] = field(default_factory=dict)  # opened by those only this time, and not yet ended
    closed: set[str] = field(default_factory=set)  # open in the state, but resolved in the topic


class AlertWriter:
    def __init__(
        self,
        cluster: Cluster,
        topic: SequencedTopic,
        metrics: ContextMetrics,
        partition: int,
        owns: Callable[[str], bool],
        stored: bytes | None,
    ) -> None:
        """`owns` tells the fleets of this partition. Call `read_back` first."""
        self._cluster = cluster
        self._topic = topic
        self._metrics = metrics
        self._partition = partition
        self._owns = owns
        last = msgpack.decode(stored, type=_Stored) if stored else None
        same = last is not None and last.topic == cluster.identity("alerts")
        self._stored = last if last and same else _Stored(cluster.identity("alerts"), topic.new_producer())
        self._places = dict(self._stored.places)
        self._known: dict[tuple[str, str], Alert | None] = {}  # in the topic or on the way; our firing ones in full
        self._unsent: dict[int, list[Alert]] = defaultdict(list)
        self._replays_to: int | None = None  # nothing that was read back can come from later candidates
        self._read_at = -math.inf
        self._refused_at: float | None = None

    @property
    def judged(self) -> int:
        return self._stored.judged

    def judge_again(self, judged: int) -> None:
        """Say how far a lost state had come. With less history, the same candidates may now give other alerts."""
        self._stored.judged = judged

    def add(self, alerts: Iterable[Alert], offset: int) -> None:
        """Queue the alerts that are not in the topic yet. They come from candidates before `offset`."""
        stored = self._stored
        for alert in alerts:
            if (alert.id, alert.status) in self._known or alert.id in stored.closed:
                stored.closed.discard(alert.id)
                self._metrics.replayed.inc()
            elif offset <= stored.judged and alert.status == "firing":
                stored.held[alert.id] = alert
            elif stored.held.pop(alert.id, None) is None:
                self._queue(alert)
        if offset >= stored.judged > 0:
            for alert in stored.held.values():
                self._queue(alert)
            stored.judged = 0
            stored.held = {}

    def replayed(self, offset: int) -> bool:
        """Whether the replay has just ended, so that it is time to `settle`."""
        return self._replays_to is not None and offset >= self._replays_to

    def settle(self, firing: Iterable[Alert]) -> None:
        """Resolve what was sent but did not come about again, as after a change of configuration or a lost state."""
        still_open = {alert.id for alert in firing}
        for (name, _), alert in list(self._known.items()):
            if alert and name not in still_open and (name, "resolved") not in self._known:
                self._queue(abandoned(alert, "the worker no longer knows this incident"))
        self._stored.closed |= {name for name, status in self._known if status == "resolved"}
        self._stored.closed &= still_open
        self._known = {}
        self._replays_to = None

    def flush(self) -> None:
        """Return when Kafka holds all that is queued. After KafkaTrouble it can be called again."""
        if time.monotonic() - self._read_at > READ_BACK_SECONDS:
            self.read_back()
        while partition := next((pair for pair in self._unsent.items() if pair[1]), None):
            try:
                self._write(*partition)
            except KafkaTrouble:
                self._read_at = -math.inf  # the batch may have arrived all the same
                raise

    def checkpoint(self) -> bytes:
        """Only after `flush`."""
        if self._replays_to is None:
            self._stored.places = dict(self._places)
        return msgpack.encode(self._stored)

    def _queue(self, alert: Alert) -> None:
        self._unsent[self._cluster.partition_for("alerts", _key(alert))].append(alert)
        if self._replays_to is not None and alert.status == "resolved":
            self._known[alert.id, alert.status] = None

    def _write(self, partition: int, alerts: list[Alert]) -> None:
        producer, (_, sequence) = self._stored.producer, self._places.get(partition, (0, 0))
        entries = [
            Entry(
                _key(alert),
                msgspec.json.encode(alert),
                [(HEADER, b"%d:%d:%d" % (self._partition, producer[0], number))],
            )
            for number, alert in enumerate(alerts[:MOST_AT_ONCE], sequence)
        ]
        try:
            offsets = self._topic.append(partition, producer, sequence, entries)
        except OutOfTurn:
            self.read_back()
            if self._places.get(partition, (0, 0))[1] == sequence:
                self._become_new_producer(partition)
            return
        self._refused_at = None
        self._places[partition] = offsets.stop, (sequence + len(offsets)) % SEQUENCES
        for alert in alerts[: len(offsets)]:
            self._metrics.alerts.labels(alert.status).inc()
        del alerts[: len(offsets)]

    def _become_new_producer(self, partition: int) -> None:
        """Kafka refuses our number, yet shows no batch that took it: it is still being replicated, or is gone."""
        self._refused_at = self._refused_at or time.monotonic()
        patient = time.monotonic() - self._refused_at < REPLICATION_SECONDS
        if patient and self._topic.remembers(partition, self._stored.producer):
            raise KafkaTrouble(f"partition {partition} of {self._cluster.name('alerts')} is waiting for its replicas")
        self._stored.producer = self._topic.new_producer()
        self._refused_at = None
        for places in self._places, self._stored.places:
            places |= {number: (offset, 0) for number, (offset, _) in places.items()}

    def read_back(self) -> None:
        """Learn what others have written for this partition. Nothing changes unless all of it succeeds."""
        places = dict(self._places)
        found: dict[tuple[str, str], Alert | None] = {}
        for record in self._records(places):
            writer = _writer(record.headers)
            if writer and writer[1] == self._stored.producer[0]:
                places[record.partition] = record.offset + 1, (writer[2] + 1) % SEQUENCES
            with suppress(msgspec.MsgspecError, ValueError):  # others may write here too
                alert = msgspec.json.decode(record.value or b"", type=Alert)
                ours = writer[0] == self._partition if writer else self._owns(alert.fleet)
                if ours or self._owns(alert.fleet):
                    found[alert.id, alert.status] = alert if ours and alert.status == "firing" else None
        self._replays_to = self._cluster.ends("candidates", [self._partition])[self._partition]
        self._places = places
        self._read_at = time.monotonic()
        self._known |= found
        for alerts in self._unsent.values():
            alerts[:] = [alert for alert in alerts if (alert.id, alert.status) not in found]
            self._known |= {(alert.id, alert.status): None for alert in alerts if alert.status == "resolved"}

    def _records(self, places: Places) -> Iterator[Any]:
        """Those from these places to the topic's end, to which the places are then moved."""
        cluster = self._cluster
        name = self._cluster.name("alerts")
        ends = cluster.ends("alerts", range(cluster.partitions("alerts")))
        starts = {number: places.get(number, (0, 0))[0] for number in ends}
        behind = {TopicPartition(name, number): end for number, end in ends.items() if starts[number] < end}
        if behind:
            with cluster.explained(), closing(cluster.consumer()) as consumer:
                consumer.assign(list(behind))
                for place in behind:
                    consumer.seek(place, starts[place.partition])
                heard = time.monotonic()
                while any((consumer.position(place, 1000) or 0) < end for place, end in behind.items()):
                    for place, records in consumer.poll(timeout_ms=100).items():
                        yield from (record for record in records if record.offset < behind[place])
                        heard = time.monotonic()
                    if time.monotonic() - heard > REQUEST_SECONDS:
                        raise KafkaTrouble(f"Kafka does not give the records of {name}")
        places |= {number: (end, places.get(number, (0, 0))[1]) for number, end in ends.items()}


def _key(alert: Alert) -> bytes:
    return (alert.sensor_id or alert.fleet).encode()


def _writer(headers: Iterable[tuple[str, bytes | None]]) -> list[int] | None:
    parts = (dict(headers).get(HEADER) or b"").split(b":")
    return [int(part) for part in parts] if len(parts) == 3 and all(part.isdigit() for part in parts) else None
