"""The Kafka cluster as every engine and command sees it, through kafka-python."""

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
NOT_YET = (  # what a broker answers while a coordinator or a partition's leader is starting or moving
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
    """Topics are named by their suffixes. Threads may share one, and then take turns."""

    def __init__(self, settings: Settings, *, prefixed: bool = True) -> None:
        """With a prefix, "readings" is whichever topic the content stage reads, and "published" is PREFIX.readings."""
        self.servers = [server.strip() for server in settings.kafka.servers.split(",")]
        self.security = Security(settings.kafka)
        self.topics: dict[str, Topic] = {}  # as `prepare` last saw them
        self._settings = settings
        self._prefix = f"{settings.prefix}." if prefixed else ""
        self._special = {"readings": settings.input_topic, "published": settings.published} if prefixed else {}
        self._default_partitions = settings.kafka.partitions
        self._admin: Any = None
        self._lock = threading.RLock()

    def name(self, suffix: str) -> str:
        """The full name of a topic or a consumer group."""
        return self._special.get(suffix) or f"{self._prefix}{suffix}"

    def partitions(self, topic: str) -> int:
        return self.topics[topic].partitions

    def identity(self, topic: str) -> str:
        return self.topics[topic].identity

    def partition_for(self, topic: str, key: bytes, among: int | None = None) -> int:
        """As Kafka's Java client chooses it, so that all engines agree."""
        return _hash(key) % (among or self.partitions(topic))

    def describe(self, topics: Iterable[str]) -> dict[str, Topic]:
        """Those that exist now."""
        if not (suffixes := {self.name(topic): topic for topic in topics}):
            return {}
        with self.admin() as admin:
            described = admin.describe_topics(list(suffixes))
            for topic in described:
                if issubclass(error := for_code(topic["error_code"]), AuthorizationError):
                    raise error(topic["name"])
        return {
            suffixes[topic["name"]]: Topic(str(topic.get("topic_id")), len(topic["partitions"]))
            for topic in described
            if topic["partitions"]
        }

    def matching(self, source: Source) -> list[str]:
        """The full names of a source's topics."""
        with self.admin() as admin:
            return sorted(name for name in admin.list_topics() if self._settings.source_of(name) is source)

    def prepare(self, *topics: str) -> None:
        """Create the topics that are missing, and learn how many partitions each has."""
        with self.admin() as admin:
            existing = set(admin.list_topics())
            for topic in sorted(topic for topic in topics if self.name(topic) not in existing):
                if not self.name(topic).startswith(self._prefix):
                    raise KafkaTrouble(f"there is no topic {self.name(topic)}; create it, or correct [[sources]]")
                size = self.partitions(topic) if topic in self.topics else self._default_partitions
                try:
                    admin.create_topics({self.name(topic): {"num_partitions": size}})
                    log.info("created topic %s with %d partitions", self.name(topic), size)
                except TopicAlreadyExistsError:
                    pass  # another process was quicker
        deadline = time.monotonic() + CREATE_SECONDS
        while missing := set(topics) - (found := self.describe(topics)).keys():
            if time.monotonic() > deadline:
                names = ", ".join(sorted(map(self.name, missing)))
                raise KafkaTrouble(f"Kafka does not show the topics {names}; check its log and its ACLs")
            time.sleep(0.1)
        self.topics = self.topics | found

    def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The offset after each one's last record that is not in an open transaction."""
        return _by_number(self.ends_of(PartitionId(topic, number) for number in partitions))

    def starts(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return _by_number(self.starts_of(PartitionId(topic, number) for number in partitions))

    def committed(self, group: str, topic: str, partitions: Iterable[int]) -> dict[int, Commit]:
        return _by_number(self.commits(group, (PartitionId(topic, number) for number in partitions)))

    def ends_of(self, lanes: Iterable[PartitionId]) -> dict[PartitionId, int]:
        return self._offsets(lanes, OffsetSpec.LATEST)

    def starts_of(self, lanes: Iterable[PartitionId]) -> dict[PartitionId, int]:
        return self._offsets(lanes, OffsetSpec.EARLIEST)

    def commits(self, group: str, lanes: Iterable[PartitionId]) -> dict[PartitionId, Commit]:
        """Offset 0 where the group has none."""
        name = self.name(group)
        places = self._places(lanes)
        found = self._ask(lambda admin: admin.list_group_offsets({name: list(places)})).get(name, {})
        # confluent-kafka stores the end of a C string too.
        commits = {place: Commit(max(0, at.offset), (at.metadata or "").rstrip("\0")) for place, at in found.items()}
        return {lane: commits.get(place, Commit(0, "")) for place, lane in places.items()}

    @contextmanager
    def admin(self) -> Iterator[Any]:
        with self.explained(), self._connected() as admin:
            yield admin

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
            self._admin = self._admin or _connect(
                KafkaAdminClient, **self.options(), request_timeout_ms=REQUEST_SECONDS * 1000
            )
            try:
                yield self._admin
            except KafkaError:
                self.close()
                raise

    def close(self) -> None:
        with self._lock:
            admin = self._admin
            self._admin = None
            if admin:
                admin.close()

    def consumer(self) -> Any:
        """One that belongs to no group."""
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
        with self.explained():
            return KafkaProducer(**self.options(), acks="all", linger_ms=20, batch_size=256 * 1024)

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except KafkaError as error:
            server = f"Kafka at {','.join(self.servers)}"
            said = self.security.credentials.scrub(error)[:300]
            if isinstance(error, AuthorizationError):
                raise KafkaTrouble(
                    f"{server} denies access: {said}; grant the ACLs in docs/operating/security.md"
                ) from None
            if hasattr(error, "errno"):
                raise KafkaTrouble(f"{server} refused a request: {said}") from None
            if cause := next(filter(None, map(self.security.diagnose, self.servers)), None):
                raise KafkaTrouble(f"{server} {cause}") from None
            raise KafkaTrouble(f"cannot reach {server}; start it (make servers) or set SENSIEVE_KAFKA") from None

    def options(self) -> dict[str, Any]:
        return {
            "bootstrap_servers": self.servers,
            "client_id": "sensieve",
            "bootstrap_timeout_ms": CONNECT_SECONDS * 1000,
            "reconnect_backoff_max_ms": 1000,
            **self.security.for_kafka_python(),
        }

    def _places(self, lanes: Iterable[PartitionId]) -> dict[Any, PartitionId]:
        return {TopicPartition(self.name(lane.topic), lane.partition): lane for lane in lanes}

    def _offsets(self, lanes: Iterable[PartitionId], which: Any) -> dict[PartitionId, int]:
        places = self._places(lanes)
        found = self._ask(lambda admin: admin.list_partition_offsets(dict.fromkeys(places, which), "read_committed"))
        return {places[place]: answer.offset for place, answer in found.items()}


def _by_number(by_lane: dict[PartitionId, Answer]) -> dict[int, Answer]:
    return {lane.partition: answer for lane, answer in by_lane.items()}


def _connect(kind: Any, **options: Any) -> Any:
    """A client that fails to bootstrap would leave its thread and its sockets behind."""
    client = kind.__new__(kind)
    try:
        client.__init__(**options)
    except BaseException:
        if hasattr(client, "_client"):
            client._client.close()
        raise
    return client


def patiently(ask: Callable[[], Answer]) -> Answer:
    deadline = time.monotonic() + REQUEST_SECONDS
    while time.monotonic() < deadline:
        with suppress(*NOT_YET):
            return ask()
        time.sleep(0.1)
    return ask()


@lru_cache(maxsize=2**18)
def _hash(key: bytes) -> int:
    return int(murmur2(key)) & 0x7FFFFFFF
