"""A producer and a consumer on confluent-kafka, for the default engine, for re-keying and for notifications."""

import logging
import threading
import time
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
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
SYSLOG_CRITICAL = 2  # below this it reports every attempt to reconnect; the worker says once that Kafka is away
REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
)

Rebalanced = Callable[[Consumer, list[TopicPartition]], None]

log = logging.getLogger(__name__)


class Sender:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._failed: KafkaError | None = None
        self._stranding = BrokerMonitor()
        with _explained(cluster):
            self._producer = Producer(
                {
                    **_options(cluster),
                    **self._stranding.options,
                    "enable.idempotence": True,  # keeps the order through retries
                    "enable.gapless.guarantee": True,  # a later block would hide a lost one from the replay
                    "message.timeout.ms": 0,
                    "linger.ms": 2,
                    "delivery.report.only.error": True,
                    "on_delivery": self._undelivered,
                }
            )

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        with _explained(self._cluster):
            for record in outgoing:
                while True:
                    try:
                        self._producer.produce(record.topic, record.value, record.key, record.partition)
                        break
                    except BufferError:
                        self.tend(POLL_SECONDS)

    def tend(self, seconds: float = 0) -> None:
        """Take the client's reports. `confirmed` does too, but a paused worker does not ask it."""
        with _explained(self._cluster):
            self._producer.poll(seconds)
        self._stranding.check()

    def confirmed(self, seconds: float) -> bool:
        with _explained(self._cluster):
            left = self._producer.flush(seconds)
            if self._failed is not None:
                raise KafkaException(self._failed)
        self._stranding.check()
        return not left

    def close(self) -> None:
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
            self._producer.flush(0)
        del self._producer  # its callback holds us

    def _undelivered(self, error: KafkaError | None, _: object) -> None:
        self._failed = self._failed or error


class Reader:
    """Reads what it is told to, whether or not it is a member of its group."""

    def __init__(self, cluster: Cluster, group: str, session_seconds: float = 10) -> None:
        self._cluster = cluster
        self._reading: list[TopicPartition] = []
        self._paused: set[PartitionId] = set()
        self._only_topic: str | None = None
        self._polled = 0.0
        self._listeners: dict[str, Rebalanced] = {}
        self._stranding = BrokerMonitor()
        with _explained(cluster):
            self.consumer = Consumer(
                {
                    **_options(cluster),
                    **self._stranding.options,
                    "group.id": group,
                    "enable.auto.commit": False,
                    "auto.offset.reset": "earliest",
                    "session.timeout.ms": round(session_seconds * 1000),
                    "heartbeat.interval.ms": round(session_seconds * 100),
                    "fetch.queue.backoff.ms": 10,  # the default pauses a second whenever the queue is full
                    "fetch.wait.max.ms": 100,
                }
            )

    def read(self, offsets: Mapping[PartitionId, int]) -> None:
        """With the eager protocol the group's assignment and the client's are apart, and the latter may be less."""
        self._reading = [TopicPartition(*lane, offset or OFFSET_BEGINNING) for lane, offset in offsets.items()]
        if topics := {lane.topic for lane in offsets}:
            self._only_topic = topics.pop() if len(topics) == 1 else None
        with _explained(self._cluster):
            self.consumer.assign(self._reading)
            self.consumer.resume(
                [each for each in self._reading if PartitionId(each.topic, each.partition) in self._paused]
            )
        self._paused -= offsets.keys()

    def join(self, topic: str, assigned: Rebalanced, revoked: Rebalanced, lost: Rebalanced | None = None) -> None:
        """They are called during a poll, and never by `close`."""
        self._listeners = {"on_assign": assigned, "on_revoke": revoked, "on_lost": lost or revoked}
        with _explained(self._cluster):
            self.consumer.subscribe([topic], **{event: partial(self._tell, event) for event in self._listeners})

    def scan(self, spans: Mapping[PartitionId, range]) -> Iterator[Records]:
        """The records at these offsets, and perhaps a few more. It ends early if none comes for a while."""
        spans = {lane: span for lane, span in spans.items() if span}
        self.read({lane: span.start for lane, span in spans.items()})
        deadline = time.monotonic() + REQUEST_SECONDS
        while time.monotonic() < deadline:
            positions = self.positions()
            if all(positions.get(lane, 0) >= span.stop for lane, span in spans.items()):
                return
            for records in self.poll():
                yield records
                deadline = time.monotonic() + REQUEST_SECONDS

    def pause(self, lanes: set[PartitionId]) -> None:
        """These and no others."""
        if lanes == self._paused:
            return
        with _explained(self._cluster):
            self.consumer.pause([TopicPartition(*lane) for lane in lanes - self._paused])
            self.consumer.resume([TopicPartition(*lane) for lane in self._paused - lanes])
        self._paused = lanes

    def poll(self, seconds: float = POLL_SECONDS) -> list[Records]:
        """It returns so long after the last poll did, or as soon as a batch is full."""
        with _explained(self._cluster):
            messages = self.consumer.consume(BATCH_RECORDS, max(self._polled + seconds - time.monotonic(), 0.001))
            self._polled = time.monotonic()
            errors = list(map(Message.error, messages))
            for error in filter(None, errors):
                if error.fatal() or error.code() in REFUSALS:
                    raise KafkaException(error)
                log.warning("Kafka: %s", self._cluster.security.credentials.scrub(error.str()))
        self._stranding.check()
        if any(errors):
            messages = [message for message, error in zip(messages, errors, strict=True) if not error]
        by_lane: dict[Any, list[Message]] = defaultdict(list)
        topic = self._only_topic
        for key, run in groupby(
            messages, Message.partition if topic else lambda each: (each.topic(), each.partition())
        ):
            by_lane[(topic, key) if topic else key] += run
        return [_records(lane[0], lane[1], each) for lane, each in by_lane.items()]

    def positions(self) -> dict[PartitionId, int]:
        with _explained(self._cluster):
            places = self.consumer.position(self._reading)
        return {PartitionId(each.topic, each.partition): each.offset for each in places if each.offset > 0}

    def commit(self, commits: Mapping[PartitionId, Commit]) -> None:
        """The client finishes it in the background, before it gives up its partitions or closes."""
        places = [TopicPartition(*lane, *commit) for lane, commit in commits.items()]
        with suppress(KafkaException):
            self.consumer.commit(offsets=places, asynchronous=True)

    def close(self) -> None:
        """With a commit under way and no broker, librdkafka may never finish closing, and is then left behind.

        See https://github.com/confluentinc/librdkafka/issues/3740.
        """
        self._listeners = {}  # they hold the link, and so all state
        closer = threading.Thread(target=self._close, name="closer", daemon=True)
        closer.start()
        closer.join(CLOSE_SECONDS)
        if closer.is_alive():
            log.warning("Kafka did not answer in %g s; the last offsets may not be committed", CLOSE_SECONDS)

    def _close(self) -> None:
        with suppress(KafkaException):
            self.consumer.close()
        del self.consumer  # its callbacks hold us

    def _tell(self, event: str, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if listener := self._listeners.get(event):
            listener(consumer, partitions)


def _options(cluster: Cluster) -> dict[str, Any]:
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
    try:
        yield
    except KafkaException as error:
        raise KafkaTrouble(f"Kafka failed: {cluster.security.credentials.scrub(error.args[0].str())}") from None


def _records(topic: Any, partition: Any, messages: list[Any]) -> Records:
    offsets: Sequence[Any] = range(messages[0].offset(), messages[-1].offset() + 1)
    if len(offsets) != len(messages):
        offsets = list(map(Message.offset, messages))
    values = list(map(Message.value, messages))

    def at(offset: int) -> Any:
        return messages[bisect_left(offsets, offset)]

    return Records(topic, partition, offsets, values, lambda n: at(n).key(), lambda n: at(n).timestamp()[1])
