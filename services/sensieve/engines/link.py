"""What a worker asks of a Kafka engine. Any call may raise KafkaTrouble, after which the link is only closed."""

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Commit, Outgoing
from sensieve.protocol.records import Records


class GroupMember(Protocol):
    """A member of a consumer group. It is called from within `poll`, and then nothing is read until `read`."""

    cluster: Cluster
    topic: str
    group: str
    session_seconds: float
    gather_seconds: float  # how long records may wait for others to share their batch

    def assigned(self, partitions: Collection[int]) -> None: ...

    def revoked(self, *, lost: bool) -> None:
        """The group waits for this to return, unless the partitions are `lost` already."""


class Link(Protocol):
    def read(self, offsets: Mapping[int, int]) -> None:
        """From now on give just these partitions, from these offsets. One that Kafka lacks stands for the earliest."""

    def poll(self) -> list[Records]:
        """Waits for POLL_SECONDS at most. It keeps the worker in its group, so it is called during a pause too."""

    def positions(self) -> dict[int, int]:
        """Offsets before which all has been given. They can be past transaction markers or expired records."""

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        """In order and without a gap, for however long Kafka is away."""

    def confirmed(self, seconds: float) -> bool:
        """Wait this long for Kafka to confirm all that was sent."""

    def commit(self, commits: Mapping[int, Commit]) -> None:
        """Does not wait, and may fail without a word."""

    def close(self) -> None:
        """Leave the group, and drop what is not confirmed."""
