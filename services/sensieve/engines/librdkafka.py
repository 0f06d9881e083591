"""The default engine, on confluent-kafka."""

from collections.abc import Mapping, Sequence

from confluent_kafka import Consumer, TopicPartition

from sensieve.engines.link import GroupMember, Link
from sensieve.kafka.librdkafka_clients import Reader, Sender
from sensieve.kafka.types import Commit, Outgoing, PartitionId
from sensieve.protocol.records import Records


def connect(member: GroupMember) -> Link:
    return _Link(member)


class _Link:
    def __init__(self, member: GroupMember) -> None:
        self._member = member
        self._moved = False  # by a rebalance during the present poll
        self._sender = Sender(member.cluster)
        self._reader = Reader(member.cluster, member.group, member.session_seconds)
        self._reader.join(member.topic, self._assigned, self._revoked, self._lost)

    def read(self, offsets: Mapping[int, int]) -> None:
        self._reader.read({PartitionId(self._member.topic, number): offset for number, offset in offsets.items()})

    def poll(self) -> list[Records]:
        self._moved = False
        self._sender.tend()
        polled = self._reader.poll(self._member.gather_seconds)
        return [] if self._moved else polled

    def positions(self) -> dict[int, int]:
        return {lane.partition: offset for lane, offset in self._reader.positions().items()}

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        self._sender.send(outgoing)

    def confirmed(self, seconds: float) -> bool:
        return self._sender.confirmed(seconds)

    def commit(self, commits: Mapping[int, Commit]) -> None:
        self._reader.commit({PartitionId(self._member.topic, number): commit for number, commit in commits.items()})

    def close(self) -> None:
        self._sender.close()
        self._reader.close()

    def _assigned(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self._moved = True
        self.read({})
        self._member.assigned([each.partition for each in partitions])

    def _revoked(self, _: Consumer, __: list[TopicPartition], *, lost: bool = False) -> None:
        self._moved = True
        self._member.revoked(lost=lost)

    def _lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._revoked(consumer, partitions, lost=True)
