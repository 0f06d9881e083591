"""The interface between a worker and the engine that carries its records.

An engine is a module with a function `connect(member: GroupMember) -> Link`. The worker's poll loop is the member,
and calls the link from one thread.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Commit, Outgoing
from sensieve.protocol.records import Records


class GroupMember(Protocol):
    """What an engine knows of the worker: a member of a consumer group.

    The engine calls its methods only from within `Link.poll`. After either, it gives no record until `Link.read`.
    """

    cluster: Cluster
    topic: str  # the full name of the topic to read
    group: str  # the full name of the consumer group
    session_seconds: float  # after which the group drops a member that it has not heard from
    gather_seconds: float  # how long records may wait for others to share their batch

    def assigned(self, partitions: Collection[int]) -> None:
        """The group has given the worker these partitions, and no others."""

    def revoked(self, *, lost: bool) -> None:
        """The group is taking all partitions back. It waits for this to return, unless they are `lost` already."""


class Link(Protocol):
    """One membership of the group. Any call may raise KafkaTrouble, after which the link is only closed."""

    def read(self, offsets: Mapping[int, int]) -> None:
        """From now on give just these partitions, from these offsets. With none, the worker is paused.

        An offset that the partition does not have stands for its earliest.
        """

    def poll(self) -> list[Records]:
        """Return the next records, each partition's in order. Wait for POLL_SECONDS at most.

        It keeps the worker in its group, so it is called during a pause too.
        """

    def positions(self) -> dict[int, int]:
        """Return the offsets before which all has been given. They can be past markers or expired records."""

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        """Queue these records. They reach Kafka in order and without a gap, however long it is away."""

    def confirmed(self, seconds: float) -> bool:
        """Return whether Kafka has confirmed all that was sent. Wait this long for that."""

    def commit(self, commits: Mapping[int, Commit]) -> None:
        """Commit these offsets for the group. This does not wait, and may fail without a word."""

    def close(self) -> None:
        """Leave the group, and drop what is not confirmed."""


Connect = Callable[[GroupMember], Link]
