"""Readings into Kafka and alerts out of it, for the commands. Both use kafka-python."""

from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import closing
from itertools import chain, islice
from typing import Any

from kafka import TopicPartition

from sensieve.config import Config
from sensieve.formats.streams import own_json
from sensieve.kafka.cluster import Cluster
from sensieve.protocol.records import Batch

# Confirming this often keeps the partitions level in event time, which the context stage relies on.
RECORDS_IN_FLIGHT = 5000
POLL_MILLISECONDS = 200


def publish(cluster: Cluster, config: Config, readings: Iterable[Batch], even_missing: Container[str] = ()) -> int:
    """Send each reading as a record keyed by its sensor. Return how many Kafka confirmed.

    A reading with no value is left out, unless it is a machine's or its sensor is in `even_missing`.
    """
    cluster.prepare("published")
    records = chain.from_iterable(own_json.encode(batch, config, even_missing) for batch in readings)
    confirmed = 0
    with cluster.explained(), closing(cluster.producer()) as producer:
        while chunk := list(islice(records, RECORDS_IN_FLIGHT)):
            _send_and_confirm(cluster, producer, chunk)
            confirmed += len(chunk)
    return confirmed


def tail(cluster: Cluster, *, from_start: bool, follow: bool) -> Iterator[list[bytes]]:
    """Yield the records of the alerts topic, a list for each poll. The list is empty when nothing came.

    Without `from_start`, only new records are read. Without `follow`, it stops where the topic ended at the call.
    """
    cluster.prepare("alerts")
    topic = cluster.name("alerts")
    partitions = [TopicPartition(topic, number) for number in range(cluster.partitions("alerts"))]
    with cluster.explained(), closing(cluster.consumer()) as consumer:
        consumer.assign(partitions)
        ends = consumer.end_offsets(partitions)
        starts = consumer.beginning_offsets(partitions) if from_start else ends
        for partition, offset in starts.items():
            consumer.seek(partition, offset)

        while follow or _is_behind(consumer, ends):
            by_partition = consumer.poll(timeout_ms=POLL_MILLISECONDS)
            records = sorted(chain.from_iterable(by_partition.values()), key=lambda record: record.timestamp)
            yield [record.value for record in records if record.value]


def _send_and_confirm(cluster: Cluster, producer: Any, records: Iterable[tuple[bytes, bytes]]) -> None:
    """Send these keys and values, wait for Kafka's answers, and raise the first failure."""
    topic = cluster.name("published")
    answers = []
    for key, value in records:
        partition = cluster.partition_for("published", key)
        answers.append(producer.send(topic, value, key, partition=partition))
    producer.flush()
    for answer in answers:
        if answer.failed():
            raise answer.exception


def _is_behind(consumer: Any, ends: Mapping[Any, int]) -> bool:
    return any(consumer.position(partition) < end for partition, end in ends.items())
