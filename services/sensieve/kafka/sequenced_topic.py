"""Appends to a topic under a producer id that outlives its process.

Kafka takes a producer's batch only if its sequence number follows that of the last one in the partition, and it
ignores a repeat of a recent batch. So if all owners of a partition share one producer id, each append is a
compare-and-set: of two workers that believe they own it, only one can write the next alert.

The clients' own producers cannot be given an id, so the two requests are sent by hand. Unlike a transaction, this
leaves no aborted copy for a consumer that reads uncommitted records.
"""

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple, Protocol

from kafka import TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.protocol.metadata import MetadataRequest
from kafka.protocol.producer import InitProducerIdRequest, ProduceRequest
from kafka.record.memory_records import MemoryRecordsBuilder

from sensieve.core.errors import KafkaTrouble
from sensieve.core.times import MILLISECOND
from sensieve.kafka.cluster import CONNECT_SECONDS, REQUEST_SECONDS, Cluster, patiently
from sensieve.runtime.clock import wall_clock

BATCH_BYTES = 500_000
SEQUENCES = 2**31  # after which sequence numbers start again
RECORD_FORMAT = 2  # the first with producer ids
NO_COMPRESSION = 0
ALL_REPLICAS = -1
NO_LEADER = -1

_OUT_OF_TURN = (
    errors.OutOfOrderSequenceNumberError,
    errors.DuplicateSequenceNumberError,
    errors.UnknownProducerIdError,
    errors.InvalidProducerEpochError,
)


class OutOfTurn(Exception):
    """The partition is not at that sequence number."""


class ProducerId(NamedTuple):
    id: int
    epoch: int


class Entry(NamedTuple):
    """A record without its place."""

    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]]


class PlacedEntry(NamedTuple):
    partition: int
    offset: int
    entry: Entry


class SequencedLog(Protocol):
    """What the writer of alerts asks of their topic. Any call may raise KafkaTrouble, and can then be repeated."""

    def new_producer(self) -> ProducerId:
        """Return an id that nobody has used. Its first sequence number in each partition is 0."""

    def append(self, partition: int, producer: ProducerId, sequence: int, entries: Sequence[Entry]) -> range:
        """Write as many of the entries as fit in one batch, all or none, and return their offsets.

        Raises OutOfTurn unless `sequence` is the producer's next number there. A repeat of a recent batch writes
        nothing, and returns the offsets that the batch has.
        """

    def remembers(self, partition: int, producer: ProducerId) -> bool:
        """Return whether the partition knows this producer. Kafka forgets one that has been idle for a day."""

    def read(self, spans: Mapping[int, range]) -> Iterator[PlacedEntry]:
        """Yield the records at these offsets of these partitions, whoever wrote them."""


class SequencedTopic:
    """A SequencedLog in Kafka. Threads may share one."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster = cluster
        self._name = cluster.name(topic)
        self._client: Any = None
        self._leaders: dict[int, int] = {}  # the broker's id for each partition
        self._lock = threading.RLock()

    def new_producer(self) -> ProducerId:
        request = InitProducerIdRequest(
            transactional_id=None, transaction_timeout_ms=0, producer_id=-1, producer_epoch=-1, max_version=4
        )

        def ask() -> ProducerId:
            reply = client.send_and_receive(client.least_loaded_node(), request, REQUEST_SECONDS * 1000)
            _raise_for(reply.error_code)
            return ProducerId(reply.producer_id, reply.producer_epoch)

        with self._connected() as client:
            return patiently(ask)

    def append(self, partition: int, producer: ProducerId, sequence: int, entries: Sequence[Entry]) -> range:
        records, count = _encode_batch(producer, sequence, entries)
        topic_data = ProduceRequest.TopicProduceData
        partition_data = topic_data.PartitionProduceData(index=partition, records=records)
        request = ProduceRequest(
            transactional_id=None,
            acks=ALL_REPLICAS,
            timeout_ms=CONNECT_SECONDS * 1000,
            topic_data=[topic_data(name=self._name, partition_data=[partition_data])],
            min_version=3,
            max_version=9,
        )
        with self._lock:
            # A broker closes idle connections, and leaders move. So a failure on an old connection gets a second try.
            if self._client is not None:
                with suppress(KafkaTrouble):
                    return self._produce(partition, request, count)
            return self._produce(partition, request, count)

    def remembers(self, partition: int, producer: ProducerId) -> bool:
        """A broker that is too old to tell gives False."""
        place = TopicPartition(self._name, partition)
        with self._cluster.admin() as admin, suppress(errors.IncompatibleBrokerVersion, errors.UnsupportedVersionError):
            active = admin.describe_producers([place])[place].active_producers
            return any(each.producer_id == producer.id for each in active)
        return False

    def read(self, spans: Mapping[int, range]) -> Iterator[PlacedEntry]:
        wanted = {TopicPartition(self._name, number): span for number, span in spans.items() if span}
        if not wanted:
            return
        with self._cluster.explained(), closing(self._cluster.consumer()) as consumer:
            consumer.assign(list(wanted))
            for place, span in wanted.items():
                consumer.seek(place, span.start)
            answered_at = time.monotonic()
            while any((consumer.position(place, timeout_ms=1000) or 0) < span.stop for place, span in wanted.items()):
                for place, records in consumer.poll(timeout_ms=100).items():
                    for record in records:
                        if record.offset < wanted[place].stop:
                            entry = Entry(record.key, record.value, record.headers)
                            yield PlacedEntry(record.partition, record.offset, entry)
                    answered_at = time.monotonic()
                if time.monotonic() - answered_at > REQUEST_SECONDS:
                    raise KafkaTrouble(f"Kafka does not give the records of {self._name}")

    def close(self) -> None:
        with self._lock:
            client = self._client
            self._client = None
            self._leaders = {}
            if client:
                client.close()

    def _produce(self, partition: int, request: Any, count: int) -> range:
        with self._connected() as client:
            reply = client.send_and_receive(self._leader(client, partition), request, REQUEST_SECONDS * 1000)
            [topic] = reply.responses
            [outcome] = topic.partition_responses
            if errors.for_code(outcome.error_code) in _OUT_OF_TURN:
                raise OutOfTurn
            _raise_for(outcome.error_code, self._name)
        return range(outcome.base_offset, outcome.base_offset + count)

    def _leader(self, client: Any, partition: int) -> int:
        if self._leaders.get(partition, NO_LEADER) == NO_LEADER:
            topics = [MetadataRequest.MetadataRequestTopic(name=self._name)]
            request = MetadataRequest(topics=topics, allow_auto_topic_creation=False)
            [topic] = client.send_and_receive(client.least_loaded_node(), request, REQUEST_SECONDS * 1000).topics
            _raise_for(topic.error_code, self._name)
            self._leaders = {each.partition_index: each.leader_id for each in topic.partitions}
        if self._leaders.get(partition, NO_LEADER) == NO_LEADER:
            raise errors.LeaderNotAvailableError(f"partition {partition} of {self._name}")
        return self._leaders[partition]

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        with self._lock, self._cluster.explained():
            try:
                if self._client is None:
                    self._client = KafkaNetClient(**self._cluster.options())
                    self._client.check_version(timeout_ms=CONNECT_SECONDS * 1000)
                yield self._client
            except errors.KafkaError:
                self.close()
                raise


def _encode_batch(producer: ProducerId, sequence: int, entries: Sequence[Entry]) -> tuple[Any, int]:
    """Return one record batch with as many of the entries as fit, and their number."""
    batch = MemoryRecordsBuilder(
        RECORD_FORMAT,
        NO_COMPRESSION,
        BATCH_BYTES,
        producer_id=producer.id,
        producer_epoch=producer.epoch,
        base_sequence=sequence,
    )
    now = wall_clock() // MILLISECOND
    count = 0
    for entry in entries:
        if not batch.append(now, entry.key, entry.value, entry.headers):
            break
        count += 1
    batch.close()
    return batch.buffer(), count


def _raise_for(code: int, *what: str) -> None:
    if code:
        raise errors.for_code(code)(*what)
