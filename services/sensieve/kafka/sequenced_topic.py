"""Appends to a topic under a producer id that outlives its process.

Kafka takes a producer's batch only if its sequence number follows that of the last one in the partition, and
ignores a repeat of a recent batch. When all owners of a partition share one producer id, that makes each append a
compare-and-set: of two workers that believe they own it, only one can write the next alert. The clients' own
producers cannot be given an id, so the two requests are sent by hand. Unlike a transaction, this leaves no
aborted copy for a consumer that reads uncommitted records.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from kafka import TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.protocol.metadata import MetadataRequest
from kafka.protocol.producer import InitProducerIdRequest, ProduceRequest
from kafka.record.memory_records import MemoryRecordsBuilder

from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.cluster import CONNECT_SECONDS, REQUEST_SECONDS, Cluster, patiently
from sensieve.runtime.clock import wall_clock

BATCH_BYTES = 500_000
SEQUENCES = 2**31  # after which they start again
_OUT_OF_TURN = (
    errors.OutOfOrderSequenceNumberError,
    errors.DuplicateSequenceNumberError,
    errors.UnknownProducerIdError,
    errors.InvalidProducerEpochError,
)


class OutOfTurn(Exception):
    """The partition is not at that sequence number."""


class Entry(NamedTuple):
    key: bytes
    value: bytes
    headers: list[tuple[str, bytes]]


class SequencedTopic:
    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._cluster = cluster
        self._name = cluster.name(topic)
        self._client: Any = None
        self._leaders: dict[int, int] = {}
        self._lock = threading.RLock()

    def new_producer(self) -> tuple[int, int]:
        """An id and its epoch."""
        request = InitProducerIdRequest(
            transactional_id=None, transaction_timeout_ms=0, producer_id=-1, producer_epoch=-1, max_version=4
        )

        def ask() -> tuple[int, int]:
            reply = client.send_and_receive(client.least_loaded_node(), request, REQUEST_SECONDS * 1000)
            _raise_for(reply.error_code)
            return reply.producer_id, reply.producer_epoch

        with self._connected() as client:
            return patiently(ask)

    def append(self, partition: int, producer: tuple[int, int], sequence: int, entries: Sequence[Entry]) -> range:
        """Write as many of the entries as fit in one batch, all or none, and return their offsets."""
        batch = MemoryRecordsBuilder(
            2, 0, BATCH_BYTES, producer_id=producer[0], producer_epoch=producer[1], base_sequence=sequence
        )
        count = 0
        now = wall_clock() // 1000
        while count < len(entries) and batch.append(now, *entries[count]):
            count += 1
        batch.close()
        data = ProduceRequest.TopicProduceData
        part = data(
            name=self._name, partition_data=[data.PartitionProduceData(index=partition, records=batch.buffer())]
        )
        request = ProduceRequest(
            transactional_id=None,
            acks=-1,
            timeout_ms=CONNECT_SECONDS * 1000,
            topic_data=[part],
            min_version=3,
            max_version=9,
        )
        with self._lock:
            # A broker closes idle connections, and leaders move. Sending the same batch again does no harm.
            with suppress(KafkaTrouble):
                if self._client is not None:
                    return self._produce(partition, request, count)
            return self._produce(partition, request, count)

    def _produce(self, partition: int, request: Any, count: int) -> range:
        with self._connected() as client:
            if self._leaders.get(partition, -1) < 0:
                self._find_leaders(client)
            if (leader := self._leaders.get(partition, -1)) < 0:
                raise errors.LeaderNotAvailableError(f"partition {partition} of {self._name}")
            [reply] = client.send_and_receive(leader, request, REQUEST_SECONDS * 1000).responses[0].partition_responses
            if errors.for_code(reply.error_code) in _OUT_OF_TURN:
                raise OutOfTurn
            _raise_for(reply.error_code, self._name)
        return range(reply.base_offset, reply.base_offset + count)

    def remembers(self, partition: int, producer: tuple[int, int]) -> bool:
        """Kafka forgets a producer that is idle for a day. False too from a broker that cannot tell."""
        place = TopicPartition(self._name, partition)
        with self._cluster.admin() as admin, suppress(errors.IncompatibleBrokerVersion, errors.UnsupportedVersionError):
            return any(
                each.producer_id == producer[0] for each in admin.describe_producers([place])[place].active_producers
            )
        return False

    def close(self) -> None:
        with self._lock:
            client = self._client
            self._client = None
            self._leaders = {}
            if client:
                client.close()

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

    def _find_leaders(self, client: Any) -> None:
        topics = [MetadataRequest.MetadataRequestTopic(name=self._name)]
        request = MetadataRequest(topics=topics, allow_auto_topic_creation=False)
        reply = client.send_and_receive(client.least_loaded_node(), request, REQUEST_SECONDS * 1000)
        _raise_for(reply.topics[0].error_code, self._name)
        self._leaders = {each.partition_index: each.leader_id for each in reply.topics[0].partitions}


def _raise_for(code: int, *what: str) -> None:
    if code:
        raise errors.for_code(code)(*what)
