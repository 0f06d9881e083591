"""The default engine, on confluent-kafka."""

import logging
import threading
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition

from sensieve.engines.cluster import SESSION_SECONDS
from sensieve.engines.roles import Outgoing, Records
from sensieve.engines.worker import BATCH_RECORDS, POLL_SECONDS, Worker
from sensieve.errors import SensieveError

DELIVERY_SECONDS = 60

log = logging.getLogger(__name__)


def run(worker: Worker, stop: threading.Event) -> None:
    """Work until `stop` is set, then checkpoint and leave the group."""
    _Engine(worker).run(stop)


class _Engine:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._failed: KafkaError | None = None
        self._moved = False  # by a rebalance during the present poll
        shared: dict[str, Any] = {
            "bootstrap.servers": ",".join(worker.role.cluster.servers),
            "client.id": "sensieve",
            "logger": log,
        }
        self._producer = Producer(
            {
                **shared,
                "enable.idempotence": True,  # keeps the order through retries
                "linger.ms": 2,
                "message.timeout.ms": DELIVERY_SECONDS * 1000,
                "delivery.report.only.error": True,
                "on_delivery": self._undelivered,
            }
        )
        self._consumer = Consumer(
            {
                **shared,
                "group.id": worker.group,
                "enable.auto.commit": False,
                "auto.offset.reset": "earliest",
                "session.timeout.ms": SESSION_SECONDS * 1000,
                "heartbeat.interval.ms": 1000,
                "fetch.queue.backoff.ms": 10,  # the default pauses a second whenever the queue is full
                "fetch.wait.max.ms": 100,
            }
        )

    def run(self, stop: threading.Event) -> None:
        worker = self._worker
        self._consumer.subscribe([worker.topic], on_assign=self._assigned, on_revoke=self._revoked, on_lost=self._lost)
        try:
            while not stop.is_set():
                self._poll()
                if worker.tick_due():
                    positions = self._consumer.position(self._partitions(worker.offsets))
                    self._send(worker.tick({each.partition: each.offset for each in positions}))
                if worker.checkpoint_due():
                    self._checkpoint()
            self._checkpoint()
        except KafkaException as error:
            raise SensieveError(f"Kafka failed: {error.args[0].str()}") from None
        finally:
            worker.revoke()  # so that closing after a failure cannot checkpoint half a batch
            self._consumer.close()

    def _poll(self) -> None:
        self._moved = False
        messages = self._consumer.consume(BATCH_RECORDS, POLL_SECONDS)
        if self._moved:
            # A batch that spans a rebalance may mix records from before and after it, so it is read again.
            for place in self._partitions(self._worker.offsets) if messages else ():
                self._consumer.seek(place)
            return
        by_partition = defaultdict(list)
        for message in messages:
            if (error := message.error()) is None:
                by_partition[message.partition()].append(message)
            elif error.fatal():
                raise KafkaException(error)
            else:
                log.warning("Kafka: %s", error.str())
        for partition, part in by_partition.items():
            self._send(self._worker.handle(_records(partition, part)))

    def _send(self, outgoing: Iterable[Outgoing]) -> None:
        for record in outgoing:
            while True:
                try:
                    self._producer.produce(record.topic, record.value, record.key, record.partition)
                    break
                except BufferError:
                    self._producer.poll(POLL_SECONDS)

    def _checkpoint(self) -> None:
        self._producer.flush()
        if self._failed is not None:
            raise KafkaException(self._failed)
        if saved := self._worker.checkpoint():
            with suppress(KafkaException):  # refused during a rebalance, and the next one will do
                self._consumer.commit(offsets=self._partitions(saved), asynchronous=False)

    def _partitions(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [
            TopicPartition(self._worker.topic, number, offset or OFFSET_BEGINNING) for number, offset in offsets.items()
        ]

    def _undelivered(self, error: KafkaError | None, _: object) -> None:
        self._failed = self._failed or error

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._moved = True
        self._worker.assign(each.partition for each in partitions)
        consumer.assign(self._partitions(self._worker.offsets))

    def _revoked(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._checkpoint()
        self._lost(consumer, partitions)

    def _lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._moved = True
        self._worker.revoke()


def _records(partition: Any, messages: list[Any]) -> Records:
    offsets = [message.offset() for message in messages]
    values = [message.value() for message in messages]
    return Records(partition, offsets, values, lambda offset: messages[bisect_left(offsets, offset)].key())
