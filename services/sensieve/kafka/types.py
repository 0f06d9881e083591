"""The values that pass between a worker and its Kafka clients."""

from typing import NamedTuple

BATCH_RECORDS = 10_000  # the most that one poll returns
POLL_SECONDS = 0.05  # the longest that one poll waits


class Topic(NamedTuple):
    """A topic as the cluster describes it."""

    identity: str  # Kafka's id for it, which differs if the topic is deleted and created again
    partitions: int


class PartitionId(NamedTuple):
    """One partition of one topic."""

    topic: str
    partition: int


class Commit(NamedTuple):
    """A consumer group's place in a partition."""

    offset: int  # of the next record to read
    origin: str  # which records the offset is about; Kafka keeps commits by the topic's name, so they can outlive it


class Outgoing(NamedTuple):
    """A record to send. `topic` is a full name."""

    topic: str
    partition: int
    key: bytes | None
    value: bytes
