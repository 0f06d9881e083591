"""The Kafka cluster as every engine and command sees it: its topics, their offsets, and new clients.

All of this goes through kafka-python, whichever engine reads the records.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import OffsetSpec
from kafka.errors import (
    AuthorizationError,
    CoordinatorLoadInProgressError,
    CoordinatorNotAvailableError,
    KafkaError,
    LeaderNotAvailableError,
    NotCoordinatorError,
    NotLeaderForPartitionError,
    OffsetNotAvailableError,
    TopicAlreadyExistsError,
    for_code,
)
from kafka.partitioner import murmur2

from sensieve.config.settings import Settings, Source
from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.security import Security
from sensieve.kafka.types import Commit, PartitionId, Topic

CONNECT_SECONDS = 5
REQUEST_SECONDS = 10
CREATE_SECONDS = 20
ASK_AGAIN_SECONDS = 0.1
LONGEST_QUOTE = 300  # characters of Kafka's own message

# What a broker answers while a coordinator or a partition's leader is starting or moving.
NOT_YET = (
    CoordinatorLoadInProgressError,
    CoordinatorNotAvailableError,
    NotCoordinatorError,
    LeaderNotAvailableError,
    NotLeaderForPartitionError,
    OffsetNotAvailableError,
)

Answer = TypeVar("Answer")

log = logging.getLogger(__name__)


class Cluster:
    """Answers questions about Kafka. Every failure is raised as KafkaTrouble. Threads may share one, and take turns.

    Topics and groups go by short names: "alerts" stands for PREFIX.alerts. Two are special. "readings" is whichever
    topic the content stage reads, and "published" is PREFIX.readings. With `prefixed=False`, names are full ones.
    """

    def __init__(self, settings: Settings, *, prefixed: bool = True) -> None:
        self.servers = [server.strip() for server in settings.kafka.servers.split(",")]
        self.security = Security(settings.kafka)
        self.topics: dict[str, Topic] = {}  # as `prepare` last saw them
        self._settings = settings
        self._prefix = f"{settings.prefix}." if prefixed else ""
        self._special = {"readings": settings.input_topic, "published": settings.published_topic} if prefixed else {}
        self._admin: Any = None
        self._lock = threading.RLock()

    # What is known without asking.

    def name(self, short_name: str) -> str:
        """Return the full name of a topic or a consumer group."""
        return self._special.get(short_name) or f"{self._prefix}{short_name}"

    def partitions(self, topic: str) -> int:
        return self.topics[topic].partitions

    def identity(self, topic: str) -> str:
        return self.topics[topic].identity

    def partition_for(self, topic: str, key: bytes, among: int | None = None) -> int:
        """Return a key's partition, as Kafka's Java client chooses it. `among` limits it to the first so many."""
        return _hash(key) % (among or self.partitions(topic))

    # Topics.

    def describe(self, topics: Iterable[str]) -> dict[str, Topic]:
        """Return those of these topics that exist now."""
        short_names = {self.name(topic): topic for topic in topics}
        if not short_names:
            return {}
        found = {}
        with self.admin() as admin:
            for topic in admin.describe_topics(list(short_names)):
                error = for_code(topic["error_code"])
                if issubclass(error, AuthorizationError):
                    raise error(topic["name"])
                if topic["partitions"]:
                    found[short_names[topic["name"]]] = Topic(str(topic.get("topic_id")), len(topic["partitions"]))
        return found

    def matching(self, source: Source) -> list[str]:
        """Return the full names of a source's topics."""
        with self.admin() as admin:
            return sorted(name for name in admin.list_topics() if self._settings.source_of(name) is source)

    def prepare(self, *topics: str) -> None:
        """Create those of these topics that are missing, and enter all of them in `topics`."""
        self._create_missing(topics)
        deadline = time.monotonic() + CREATE_SECONDS
        while True:
            found = self.describe(topics)
            missing = set(topics) - found.keys()
            if not missing:
                break
            if time.monotonic() > deadline:
                names = ", ".join(sorted(map(self.name, missing)))
                raise KafkaTrouble(f"Kafka does not show the topics {names}", fix="check its log and its ACLs")
            time.sleep(ASK_AGAIN_SECONDS)
        self.topics = self.topics | found  # a new dictionary, since others compare with the old one

    def _create_missing(self, topics: Iterable[str]) -> None:
        with self.admin() as admin:
            existing = set(admin.list_topics())
            for topic in sorted(topics):
                name = self.name(topic)
                if name in existing:
                    continue
                if not name.startswith(self._prefix):
                    raise KafkaTrouble(f"there is no topic {name}", fix="create it, or correct [[sources]]")
                size = self.partitions(topic) if topic in self.topics else self._settings.kafka.partitions
                with suppress(TopicAlreadyExistsError):  # another process was quicker
                    admin.create_topics({name: {"num_partitions": size}})
                    log.info("created topic %s with %d partitions", name, size)

    # Offsets, of one topic's partitions by their numbers.

    def starts(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return _by_number(self.starts_of(PartitionId(topic, number) for number in partitions))

    def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return _by_number(self.ends_of(PartitionId(topic, number) for number in partitions))

    def committed(self, group: str, topic: str, partitions: Iterable[int]) -> dict[int, Commit]:
        return _by_number(self.commits(group, (PartitionId(topic, number) for number in partitions)))

    # Offsets, of any partitions.

    def starts_of(self, partitions: Iterable[PartitionId]) -> dict[PartitionId, int]:
        """Return the offset of each one's first record that retention has left."""
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def ends_of(self, partitions: Iterable[PartitionId]) -> dict[PartitionId, int]:
        """Return the offset after each one's last record that is not in an open transaction."""
        return self._offsets(partitions, OffsetSpec.LATEST)

    def commits(self, group: str, partitions: Iterable[PartitionId]) -> dict[PartitionId, Commit]:
        """Return the group's commit for each, with offset 0 where it has none."""
        name = self.name(group)
        ours = self._by_kafkas_name(partitions)
        found = self._ask(lambda admin: admin.list_group_offsets({name: list(ours)})).get(name, {})
        commits = dict.fromkeys(ours.values(), Commit(0, ""))
        for theirs in ours.keys() & found.keys():
            origin = (found[theirs].metadata or "").rstrip("\0")  # confluent-kafka stores the end of a C string too
            commits[ours[theirs]] = Commit(max(0, found[theirs].offset), origin)
        return commits

    def _offsets(self, partitions: Iterable[PartitionId], which: Any) -> dict[PartitionId, int]:
        ours = self._by_kafkas_name(partitions)
        found = self._ask(lambda admin: admin.list_partition_offsets(dict.fromkeys(ours, which), "read_committed"))
        return {ours[theirs]: answer.offset for theirs, answer in found.items()}

    def _by_kafkas_name(self, partitions: Iterable[PartitionId]) -> dict[Any, PartitionId]:
        return {TopicPartition(self.name(each.topic), each.partition): each for each in partitions}

    # Clients.

    def another(self) -> "Cluster":
        """Return the same cluster with a connection of its own, for a thread that must not take turns."""
        return Cluster(self._settings, prefixed=bool(self._prefix))

    def options(self) -> dict[str, Any]:
        """Return what every kafka-python client needs to reach this cluster."""
        return {
            "bootstrap_servers": self.servers,
            "client_id": "sensieve",
            "bootstrap_timeout_ms": CONNECT_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
            **self.security.for_kafka_python(),
        }

    def consumer(self) -> Any:
        """Return a new consumer that belongs to no group. The caller closes it."""
        with self.explained():
            return _connect(
                KafkaConsumer,
                **self.options(),
                allow_auto_create_topics=False,
                enable_auto_commit=False,
                auto_offset_reset="earliest",
                isolation_level="read_committed",
            )

    def producer(self) -> Any:
        """Return a new producer. The caller closes it."""
        with self.explained():
            return KafkaProducer(**self.options(), acks="all", linger_ms=20, batch_size=256 * 1024)

    @contextmanager
    def admin(self) -> Iterator[Any]:
        """Give the shared admin client."""
        with self.explained(), self._connected() as admin:
            yield admin

    def close(self) -> None:
        """Close the admin client. The next question connects again."""
        with self._lock:
            admin = self._admin
            self._admin = None
            if admin:
                admin.close()

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Turn kafka-python's errors into KafkaTrouble."""
        try:
            yield
        except KafkaError as error:
            raise self._trouble(error) from None

    def _trouble(self, error: Exception) -> KafkaTrouble:
        server = f"Kafka at {','.join(self.servers)}"
        said = self.security.credentials.scrub(error)[:LONGEST_QUOTE]
        if isinstance(error, AuthorizationError):
            return KafkaTrouble(f"{server} denies access: {said}", fix="grant the ACLs in docs/operating/security.md")
        if hasattr(error, "errno"):  # a broker has answered
            return KafkaTrouble(f"{server} refused a request: {said}")
        for address in self.servers:
            if trouble := self.security.trouble_with(server, address):
                return trouble
        return KafkaTrouble(f"cannot reach {server}", fix="start it (make servers) or set SENSIEVE_KAFKA")

    def _ask(self, request: Callable[[Any], Answer]) -> Answer:
        def once() -> Answer:
            with self._connected() as admin:
                return request(admin)

        with self.explained():
            return patiently(once)

    @contextmanager
    def _connected(self) -> Iterator[Any]:
        """After a failure the next call connects anew, since the client remembers refusals and old addresses."""
        with self._lock:
            if self._admin is None:
                self._admin = _connect(KafkaAdminClient, **self.options(), request_timeout_ms=REQUEST_SECONDS * 1000)
            try:
                yield self._admin
            except KafkaError:
                self.close()
                raise


def patiently(ask: Callable[[], Answer]) -> Answer:
    """Call `ask` again for as long as the broker says "not yet", up to REQUEST_SECONDS."""
    deadline = time.monotonic() + REQUEST_SECONDS
    while time.monotonic() < deadline:
        with suppress(*NOT_YET):
            return ask()
        time.sleep(ASK_AGAIN_SECONDS)
    return ask()


def _by_number(answers: dict[PartitionId, Answer]) -> dict[int, Answer]:
    return {each.partition: answer for each, answer in answers.items()}


def _connect(kind: Any, **options: Any) -> Any:
    """Make a client. One that fails to bootstrap would otherwise leave its thread and its sockets behind."""
    client = kind.__new__(kind)
    try:
        client.__init__(**options)
    except BaseException:
        if hasattr(client, "_client"):
            client._client.close()
        raise
    return client


@lru_cache(maxsize=2**18)
def _hash(key: bytes) -> int:
    return int(murmur2(key)) & 0x7FFFFFFF
