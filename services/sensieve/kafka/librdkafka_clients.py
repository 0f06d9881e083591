"""A producer and a consumer on confluent-kafka, for the default engine, for re-keying and for notifications.

Their methods raise KafkaTrouble when Kafka fails. The client is then good for nothing but `close`.
"""

import logging
import threading
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import groupby
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, Producer, TopicPartition

from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.broker_monitor import BrokerMonitor
from sensieve.kafka.cluster import REQUEST_SECONDS, Cluster
from sensieve.kafka.types import BATCH_RECORDS, POLL_SECONDS, Commit, Outgoing, PartitionId
from sensieve.protocol.records import Records

CLOSE_SECONDS = 5
SHORTEST_POLL_SECONDS = 0.001
SYSLOG_CRITICAL = 2  # below this it reports every attempt to reconnect; the worker says once that Kafka is away
# A poll raises these, although librdkafka does not call them fatal. It only logs other errors.
REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
)

# Is called with the partitions that a consumer group gives or takes.
Rebalanced = Callable[[Consumer, list[TopicPartition]], None]

log = logging.getLogger(__name__)


class Sender:
    """Sends records in order and without a gap, and keeps trying for however long Kafka is away."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._first_failure: KafkaError | None = None
        self._broker_monitor = BrokerMonitor()
        with _explained(cluster):
            self._producer = Producer(
                {
                    **_common_options(cluster),
                    **self._broker_monitor.options,
                    "enable.idempotence": True,  # keeps the order through retries
                    "enable.gapless.guarantee": True,  # a later block would hide a lost one from the replay
                    "message.timeout.ms": 0,  # never give up
                    "linger.ms": 2,
                    "delivery.report.only.error": True,
                    "on_delivery": self._on_undelivered,
                }
            )

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        """Queue these records. This waits only while the client's queue is full."""
        with _explained(self._cluster):
            for record in outgoing:
                while True:
                    try:
                        self._producer.produce(record.topic, record.value, record.key, record.partition)
                        break
                    except BufferError:
                        self.take_reports(POLL_SECONDS)

    def take_reports(self, seconds: float = 0) -> None:
        """Take the client's reports, waiting this long for one.

        They pile up unless this or `confirmed` is called, and a paused worker does not call `confirmed`.
        """
        with _explained(self._cluster):
            self._producer.poll(seconds)
        self._broker_monitor.raise_if_all_lost()

    def confirmed(self, seconds: float) -> bool:
        """Return whether Kafka has confirmed all that was sent, waiting this long for that. Raise if it refused any."""
        with _explained(self._cluster):
            unconfirmed = self._producer.flush(seconds)
            if self._first_failure is not None:
                raise KafkaException(self._first_failure)
        self._broker_monitor.raise_if_all_lost()
        return unconfirmed == 0

    def close(self) -> None:
        """Drop what is not confirmed, and free the client."""
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
            self._producer.flush(0)
        del self._producer  # its callback refers to this object

    def _on_undelivered(self, error: KafkaError | None, _message: object) -> None:
        self._first_failure = self._first_failure or error


class Reader:
    """Reads the partitions and offsets that it is told to, whether or not it has joined its consumer group."""

    def __init__(self, cluster: Cluster, group: str, session_seconds: float = 10) -> None:
        self._cluster = cluster
        self._reading: list[TopicPartition] = []
        self._paused: set[PartitionId] = set()
        self._only_topic: str | None = None  # if all that is read is of one topic
        self._last_poll_ended = 0.0
        self._listeners: dict[str, Rebalanced] = {}
        self._broker_monitor = BrokerMonitor()
        with _explained(cluster):
            self.consumer = Consumer(
                {
                    **_common_options(cluster),
                    **self._broker_monitor.options,
                    "group.id": group,
                    "enable.auto.commit": False,
                    "auto.offset.reset": "earliest",
                    "session.timeout.ms": round(session_seconds * 1000),
                    "heartbeat.interval.ms": round(session_seconds * 100),  # ten in each session
                    "fetch.queue.backoff.ms": 10,  # the default pauses a second whenever the queue is full
                    "fetch.wait.max.ms": 100,
                }
            )

    def read(self, offsets: Mapping[PartitionId, int]) -> None:
        """From now on read just these partitions, from these offsets. Any of them that was paused is resumed.

        They may be fewer than the group has assigned: with Kafka's eager protocol, the group's assignment and the
        client's are kept apart.
        """
        self._reading = [
            TopicPartition(topic, number, offset or OFFSET_BEGINNING) for (topic, number), offset in offsets.items()
        ]
        topics = {partition.topic for partition in offsets}
        if len(topics) == 1:
            self._only_topic = topics.pop()
        elif topics:
            self._only_topic = None

        to_resume = [each for each in self._reading if _id_of(each) in self._paused]
        with _explained(self._cluster):
            self.consumer.assign(self._reading)
            self.consumer.resume(to_resume)
        self._paused -= offsets.keys()

    def join(self, topic: str, assigned: Rebalanced, revoked: Rebalanced, lost: Rebalanced | None = None) -> None:
        """Join the group as a reader of this topic. The listeners are called during a poll, and never by `close`."""
        self._listeners = {"on_assign": assigned, "on_revoke": revoked, "on_lost": lost or revoked}
        callbacks = {event: partial(self._call_listener, event) for event in self._listeners}
        with _explained(self._cluster):
            self.consumer.subscribe([topic], **callbacks)

    def scan(self, spans: Mapping[PartitionId, range]) -> Iterator[Records]:
        """Yield the records at these offsets, and perhaps a few more. End early if none comes for REQUEST_SECONDS."""
        spans = {partition: span for partition, span in spans.items() if span}
        self.read({partition: span.start for partition, span in spans.items()})
        deadline = time.monotonic() + REQUEST_SECONDS
        while time.monotonic() < deadline:
            positions = self.positions()
            if all(positions.get(partition, 0) >= span.stop for partition, span in spans.items()):
                return
            for records in self.poll():
                yield records
                deadline = time.monotonic() + REQUEST_SECONDS

    def pause(self, partitions: set[PartitionId]) -> None:
        """Pause these partitions, and resume all others."""
        if partitions == self._paused:
            return
        with _explained(self._cluster):
            self.consumer.pause(_for_client(partitions - self._paused))
            self.consumer.resume(_for_client(self._paused - partitions))
        self._paused = partitions

    def poll(self, seconds: float = POLL_SECONDS) -> list[Records]:
        """Return the next records, grouped by partition.

        It returns `seconds` after the last poll did, or as soon as a batch is full. So the time that the caller spent
        on the last batch counts as waiting.
        """
        wait_seconds = max(self._last_poll_ended + seconds - time.monotonic(), SHORTEST_POLL_SECONDS)
        with _explained(self._cluster):
            messages = self.consumer.consume(BATCH_RECORDS, wait_seconds)
            self._last_poll_ended = time.monotonic()
            messages = self._without_errors(messages)
        self._broker_monitor.raise_if_all_lost()
        return [_records(partition, part) for partition, part in self._by_partition(messages).items()]

    def positions(self) -> dict[PartitionId, int]:
        """Return the next offset of each partition from which something has been read."""
        with _explained(self._cluster):
            positions = self.consumer.position(self._reading)
        return {_id_of(each): each.offset for each in positions if each.offset > 0}

    def commit(self, commits: Mapping[PartitionId, Commit]) -> None:
        """Begin to commit these offsets. That may fail without a word.

        The client finishes it in the background, before it gives up its partitions or closes.
        """
        offsets = [
            TopicPartition(topic, number, commit.offset, commit.origin) for (topic, number), commit in commits.items()
        ]
        with suppress(KafkaException):
            self.consumer.commit(offsets=offsets, asynchronous=True)

    def close(self) -> None:
        """Leave the group and free the client, or leave the client behind if that takes over CLOSE_SECONDS.

        With a commit under way and no broker, librdkafka may never finish closing.
        See https://github.com/confluentinc/librdkafka/issues/3740.
        """
        self._listeners = {}  # they refer to the link, and so would keep all of the worker's state in memory
        closer = threading.Thread(target=self._close_consumer, name="closer", daemon=True)
        closer.start()
        closer.join(CLOSE_SECONDS)
        if closer.is_alive():
            log.warning("Kafka did not answer in %g s; the last offsets may not be committed", CLOSE_SECONDS)

    def _close_consumer(self) -> None:
        with suppress(KafkaException):
            self.consumer.close()
        del self.consumer  # its callbacks refer to this object

    def _call_listener(self, event: str, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        listener = self._listeners.get(event)
        if listener:
            listener(consumer, partitions)

    # These two see every record. `map` and `groupby` keep their loops out of the interpreter.

    def _without_errors(self, messages: list[Message]) -> list[Message]:
        """Return the messages that are records. Of the others, raise the first that is serious, and log the rest."""
        errors = list(map(Message.error, messages))
        for error in filter(None, errors):
            if error.fatal() or error.code() in REFUSALS:
                raise KafkaException(error)
            log.warning("Kafka: %s", self._cluster.security.credentials.scrub(error.str()))
        if not any(errors):
            return messages
        return [message for message, error in zip(messages, errors, strict=True) if not error]

    def _by_partition(self, messages: list[Any]) -> dict[PartitionId, list[Message]]:
        grouped: dict[PartitionId, list[Message]] = defaultdict(list)
        if self._only_topic:  # which saves asking each message for its topic
            number: Any
            for number, run in groupby(messages, Message.partition):
                grouped[PartitionId(self._only_topic, number)] += run
        else:
            for (topic, number), run in groupby(messages, lambda message: (message.topic(), message.partition())):
                grouped[PartitionId(topic, number)] += run
        return grouped


def _common_options(cluster: Cluster) -> dict[str, Any]:
    return {
        "bootstrap.servers": ",".join(cluster.servers),
        "client.id": "sensieve",
        "allow.auto.create.topics": False,
        "reconnect.backoff.max.ms": 1000,
        "logger": log,
        "log_level": SYSLOG_CRITICAL,
        **cluster.security.for_librdkafka(),
    }


@contextmanager
def _explained(cluster: Cluster) -> Iterator[None]:
    """Turn confluent-kafka's errors into KafkaTrouble, with no password in the text."""
    try:
        yield
    except KafkaException as exception:
        error, *_ = exception.args
        said = cluster.security.credentials.scrub(error.str())
        raise KafkaTrouble(f"Kafka failed: {said}") from None


def _id_of(partition: TopicPartition) -> PartitionId:
    return PartitionId(partition.topic, partition.partition)


def _for_client(partitions: Iterable[PartitionId]) -> list[TopicPartition]:
    return [TopicPartition(topic, number) for topic, number in partitions]


def _records(partition: PartitionId, messages: list[Any]) -> Records:
    """Return consecutive messages of one partition as Records."""
    offsets: Sequence[Any] = range(messages[0].offset(), messages[-1].offset() + 1)
    if len(offsets) != len(messages):  # there are gaps, as transactions and compaction leave
        offsets = list(map(Message.offset, messages))
    values = list(map(Message.value, messages))

    def key_at(offset: int) -> Any:
        return messages[bisect_left(offsets, offset)].key()

    def sent_at(offset: int) -> Any:
        _kind, milliseconds = messages[bisect_left(offsets, offset)].timestamp()
        return milliseconds

    return Records(partition.topic, partition.partition, offsets, values, key_at, sent_at)
