"""The default engine, on confluent-kafka."""

import logging
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition

from sensieve.engines.cluster import Commit
from sensieve.engines.link import BATCH_RECORDS, POLL_SECONDS, Link, Member, Outgoing, Records
from sensieve.errors import KafkaTrouble

SYSLOG_CRITICAL = 2  # below this it reports every attempt to reconnect; the worker says once that Kafka is away
REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
)

log = logging.getLogger(__name__)


def connect(member: Member) -> Link:
    return _Link(member)


class _Link:
    def __init__(self, member: Member) -> None:
        self._member = member
        self._failed: KafkaError | None = None
        self._moved = False  # by a rebalance during the present poll
        self._closing = False
        self._reading: list[TopicPartition] = []
        shared: dict[str, Any] = {
            "bootstrap.servers": ",".join(member.cluster.servers),
            "client.id": "sensieve",
            "allow.auto.create.topics": False,
            "reconnect.backoff.max.ms": 1000,
            "logger": log,
            "log_level": SYSLOG_CRITICAL,
            **member.cluster.security.for_librdkafka(),
        }
        with self._explained():
            self._producer = Producer(
                {
                    **shared,
                    "enable.idempotence": True,  # keeps the order through retries
                    "enable.gapless.guarantee": True,  # a later block would hide a lost one from the replay
                    "message.timeout.ms": 0,
                    "linger.ms": 2,
                    "delivery.report.only.error": True,
                    "on_delivery": self._undelivered,
                }
            )
            self._consumer = Consumer(
                {
                    **shared,
                    "group.id": member.group,
                    "enable.auto.commit": False,
                    "auto.offset.reset": "earliest",
                    "session.timeout.ms": round(member.session_seconds * 1000),
                    "heartbeat.interval.ms": round(member.session_seconds * 100),
                    "fetch.queue.backoff.ms": 10,  # the default pauses a second whenever the queue is full
                    "fetch.wait.max.ms": 100,
                }
            )
            self._consumer.subscribe(
                [member.topic], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost
            )

    def read(self, offsets: Mapping[int, int]) -> None:
        """With the eager protocol the group's assignment and the client's are apart, and the latter may be less."""
        self._reading = self._partitions(offsets)
        with self._explained():
            self._consumer.assign(self._reading)

    def poll(self) -> list[Records]:
        self._moved = False
        by_partition = defaultdict(list)
        with self._explained():
            for message in self._consumer.consume(BATCH_RECORDS, POLL_SECONDS):
                if (error := message.error()) is None:
                    by_partition[message.partition()].append(message)
                elif error.fatal() or error.code() in REFUSALS:
                    raise KafkaException(error)
                else:
                    log.warning("Kafka: %s", self._member.cluster.security.credentials.scrub(error.str()))
        return [] if self._moved else [_records(partition, part) for partition, part in by_partition.items()]

    def positions(self) -> dict[int, int]:
        with self._explained():
            return {each.partition: each.offset for each in self._consumer.position(self._reading) if each.offset > 0}

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        with self._explained():
            for record in outgoing:
                while True:
                    try:
                        self._producer.produce(record.topic, record.value, record.key, record.partition)
                        break
                    except BufferError:
                        self._producer.poll(POLL_SECONDS)

    def confirmed(self, seconds: float) -> bool:
        with self._explained():
            left = self._producer.flush(seconds)
            if self._failed is not None:
                raise KafkaException(self._failed)
        return not left

    def commit(self, commits: Mapping[int, Commit]) -> None:
        places = [TopicPartition(self._member.topic, number, *commit) for number, commit in commits.items()]
        with suppress(KafkaException):
            self._consumer.commit(offsets=places, asynchronous=True)

    def close(self) -> None:
        self._closing = True
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
            self._producer.flush(0)
        with suppress(KafkaException):
            self._consumer.close()
        del self._producer, self._consumer  # their callbacks hold the link, and so all state

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            said = self._member.cluster.security.credentials.scrub(error.args[0].str())
            raise KafkaTrouble(f"Kafka failed: {said}") from None

    def _partitions(self, offsets: Mapping[int, int]) -> list[TopicPartition]:
        topic = self._member.topic
        return [TopicPartition(topic, number, offset or OFFSET_BEGINNING) for number, offset in offsets.items()]

    def _undelivered(self, error: KafkaError | None, _: object) -> None:
        self._failed = self._failed or error

    def _assigned(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self._moved = True
        self.read({})
        self._member.assigned([each.partition for each in partitions])

    def _revoked(self, _: Consumer, __: list[TopicPartition], *, lost: bool = False) -> None:
        self._moved, self._reading = True, []
        if not self._closing:
            self._member.revoked(lost=lost)

    def _lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._revoked(consumer, partitions, lost=True)


def _records(partition: Any, messages: list[Any]) -> Records:
    offsets = [message.offset() for message in messages]
    values = [message.value() for message in messages]
    return Records(partition, offsets, values, lambda offset: messages[bisect_left(offsets, offset)].key())
