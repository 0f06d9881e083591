"""The default engine, on confluent-kafka. `engines/link.py` says what each method promises."""

from collections.abc import Mapping, Sequence

from confluent_kafka import Consumer, TopicPartition

from sensieve.engines.link import GroupMember, Link
from sensieve.kafka.librdkafka_clients import Reader, Sender
from sensieve.kafka.types import Commit, Outgoing, PartitionId
from sensieve.protocol.records import Records


def connect(member: GroupMember) -> Link:
    """Join the member's consumer group, and return the link to it."""
    return _LibrdkafkaLink(member)


class _LibrdkafkaLink:
    """A Reader of the member's topic, and a Sender."""

    def __init__(self, member: GroupMember) -> None:
        self._member = member
        self._rebalanced = False  # during the present poll
        self._sender = Sender(member.cluster)
        self._reader = Reader(member.cluster, member.group, member.session_seconds)
        self._reader.join(member.topic, self._on_assigned, self._on_revoked, self._on_lost)

    def read(self, offsets: Mapping[int, int]) -> None:
        self._reader.read({self._partition_id(number): offset for number, offset in offsets.items()})

    def poll(self) -> list[Records]:
        self._rebalanced = False
        self._sender.take_reports()
        polled = self._reader.poll(self._member.gather_seconds)
        if self._rebalanced:
            return []  # the worker will say anew where to read
        return polled

    def positions(self) -> dict[int, int]:
        return {each.partition: offset for each, offset in self._reader.positions().items()}

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        self._sender.send(outgoing)

    def confirmed(self, seconds: float) -> bool:
        return self._sender.confirmed(seconds)

    def commit(self, commits: Mapping[int, Commit]) -> None:
        self._reader.commit({self._partition_id(number): commit for number, commit in commits.items()})

    def close(self) -> None:
        self._sender.close()
        self._reader.close()

    def _partition_id(self, number: int) -> PartitionId:
        return PartitionId(self._member.topic, number)

    # The client calls these from within `poll`.

    def _on_assigned(self, _consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._rebalanced = True
        self.read({})  # or the client would begin at the group's offsets, and not at the checkpoints'
        self._member.assigned([each.partition for each in partitions])

    def _on_revoked(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self._rebalanced = True
        self._member.revoked(lost=False)

    def _on_lost(self, _consumer: Consumer, _partitions: list[TopicPartition]) -> None:
        self._rebalanced = True
        self._member.revoked(lost=True)
