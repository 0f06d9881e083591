"""The Kafka cluster as every engine and command sees it, through kafka-python."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.errors import KafkaError, TopicAlreadyExistsError
from kafka.partitioner import murmur2

from sensieve.config import Settings
from sensieve.errors import SensieveError

CONNECT_SECONDS = 5
CREATE_SECONDS = 20
SESSION_SECONDS = 10  # how long a dead worker keeps its partitions
TOPICS = ("readings", "candidates", "alerts", "rejected")

log = logging.getLogger(__name__)


class Cluster:
    def __init__(self, settings: Settings) -> None:
        self.servers = [server.strip() for server in settings.kafka.servers.split(",")]
        self._prefix = settings.prefix
        self._default_partitions = settings.kafka.partitions
        self._partitions: dict[str, int] = {}
        self._identities: dict[str, str] = {}

    def name(self, suffix: str) -> str:
        """The full name of a topic or a consumer group."""
        return f"{self._prefix}.{suffix}"

    def partitions(self, topic: str) -> int:
        return self._partitions[self.name(topic)]

    def identity(self, topic: str) -> str:
        """Kafka's id of the topic, which differs if it is deleted and created again."""
        return self._identities[self.name(topic)]

    def partition_for(self, topic: str, key: bytes) -> int:
        """As Kafka's Java client chooses it, so that all engines agree."""
        return _hash(key) % self.partitions(topic)

    def prepare(self, *topics: str) -> None:
        """Create the topics that are missing, and learn how many partitions each has."""
        names = [self.name(topic) for topic in topics]
        with self.explained(), KafkaAdminClient(**self._options()) as admin:
            for name in sorted(set(names) - set(admin.list_topics())):
                try:
                    admin.create_topics({name: {"num_partitions": self._default_partitions}})
                    log.info("created topic %s with %d partitions", name, self._default_partitions)
                except TopicAlreadyExistsError:
                    pass  # another process was quicker
            deadline = time.monotonic() + CREATE_SECONDS
            while True:
                for topic in admin.describe_topics(names):
                    self._partitions[topic["name"]] = len(topic["partitions"])
                    self._identities[topic["name"]] = str(topic.get("topic_id"))
                if all(self._partitions.get(name) for name in names):
                    return
                if time.monotonic() > deadline:
                    raise SensieveError(
                        f"Kafka does not show the topics {', '.join(names)}; check its log and its ACLs"
                    )
                time.sleep(0.1)

    def consumer(self) -> Any:
        """One that belongs to no group."""
        with self.explained():
            return KafkaConsumer(
                **self._options(),
                enable_auto_commit=False,
                auto_offset_reset="earliest",
                isolation_level="read_committed",
            )

    def producer(self) -> Any:
        with self.explained():
            return KafkaProducer(**self._options(), acks="all", linger_ms=20, batch_size=256 * 1024)

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except KafkaError as error:
            where = ",".join(self.servers)
            if error.retriable or not hasattr(error, "errno"):
                raise SensieveError(
                    f"cannot reach Kafka at {where}; start it (make servers) or set SENSIEVE_KAFKA"
                ) from None
            raise SensieveError(f"Kafka at {where} refused a request: {error}") from None

    def _options(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": self.servers,
            "client_id": "sensieve",
            "bootstrap_timeout_ms": CONNECT_SECONDS * 1000,
        }


@lru_cache(maxsize=4096)
def _hash(key: bytes) -> int:
    return int(murmur2(key)) & 0x7FFFFFFF
