"""Readings into Kafka and alerts out of it, in pure Python."""

from collections.abc import Container, Iterable, Iterator
from contextlib import closing
from itertools import islice

from kafka import TopicPartition

from sensieve.config import Config
from sensieve.formats.streams import own_json
from sensieve.kafka.cluster import Cluster
from sensieve.protocol.records import Batch

# Confirming this often keeps the partitions level in event time, which the context stage relies on.
RECORDS_IN_FLIGHT = 5000


def publish(cluster: Cluster, config: Config, readings: Iterable[Batch], even_missing: Container[str] = ()) -> int:
    """Send each reading as a record keyed by its sensor. Return how many Kafka confirmed."""
    cluster.prepare("published")
    topic = cluster.name("published")
    sent = 0
    records = (record for batch in readings for record in own_json.encode(batch, config, even_missing))
    with cluster.explained(), closing(cluster.producer()) as producer:
        while chunk := list(islice(records, RECORDS_IN_FLIGHT)):
            futures = [
                producer.send(topic, value, key, partition=cluster.partition_for("published", key))
                for key, value in chunk
            ]
            producer.flush()
            for future in futures:
                if future.failed():
                    raise future.exception
            sent += len(chunk)
    return sent


def tail(cluster: Cluster, *, from_start: bool, follow: bool) -> Iterator[list[bytes]]:
    """The alert topic's records, a poll at a time; an empty list when nothing came."""
    cluster.prepare("alerts")
    partitions = [TopicPartition(cluster.name("alerts"), number) for number in range(cluster.partitions("alerts"))]
    with cluster.explained(), closing(cluster.consumer()) as consumer:
        consumer.assign(partitions)
        ends = consumer.end_offsets(partitions)
        for partition, offset in (consumer.beginning_offsets(partitions) if from_start else ends).items():
            consumer.seek(partition, offset)
        while follow or any(consumer.position(partition) < end for partition, end in ends.items()):
            records = [record for part in consumer.poll(timeout_ms=200).values() for record in part]
            yield [record.value for record in sorted(records, key=lambda record: record.timestamp) if record.value]
