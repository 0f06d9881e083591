"""An engine on a Kafka in memory, for quick tests of the poll loop, of checkpoints and of delivery.

There is no group coordinator. The test says which partitions the worker has, with `rebalance`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sensieve.engines.link import GroupMember
from sensieve.kafka.in_memory import MemoryCluster
from sensieve.kafka.sequenced_topic import Entry
from sensieve.kafka.types import BATCH_RECORDS, Commit, Outgoing, PartitionId
from sensieve.protocol.records import Records


class _Rebalance(NamedTuple):
    partitions: Collection[int]
    lost: bool


class MemoryLink:
    """A Link whose `poll` never waits. What is sent stays unconfirmed while `confirms` is off, or Kafka is away."""

    def __init__(self, cluster: MemoryCluster, member: GroupMember) -> None:
        self.confirms = True
        self.batch_records = BATCH_RECORDS
        self._cluster = cluster
        self._member = member
        self._is_member = False
        self._next_rebalance: _Rebalance | None = None
        self._positions: dict[int, int] = {}
        self._unconfirmed: list[Outgoing] = []

    def rebalance(self, partitions: Collection[int], *, lost: bool = False) -> None:
        """In the next poll, take the worker's partitions and give it these. With `lost`, it gets no time to save."""
        self._next_rebalance = _Rebalance(partitions, lost)

    def read(self, offsets: Mapping[int, int]) -> None:
        self._positions = dict(offsets)

    def poll(self) -> list[Records]:
        self._deliver()
        if self._cluster.away:
            return []
        if self._next_rebalance:
            self._tell_member(self._next_rebalance)
            return []
        fetched = [self._fetch(number) for number in self._positions]
        return [records for records in fetched if records.offsets]

    def positions(self) -> dict[int, int]:
        return dict(self._positions)

    def send(self, outgoing: Sequence[Outgoing]) -> None:
        self._unconfirmed += outgoing

    def confirmed(self, seconds: float) -> bool:
        self._deliver()
        return not self._unconfirmed

    def commit(self, commits: Mapping[int, Commit]) -> None:
        if not self._cluster.away:
            by_partition = {PartitionId(self._member.topic, number): commit for number, commit in commits.items()}
            self._cluster.commit(self._member.group, by_partition)

    def close(self) -> None:
        self._unconfirmed = []

    def _tell_member(self, rebalance: _Rebalance) -> None:
        self._next_rebalance = None
        self._positions = {}
        if self._is_member:
            self._member.revoked(lost=rebalance.lost)
        self._is_member = True
        self._member.assigned(rebalance.partitions)

    def _fetch(self, number: int) -> Records:
        log = self._cluster.log(PartitionId(self._member.topic, number))
        first = self._positions[number]
        if not log.start <= first <= len(log.entries):
            first = log.start
        offsets = range(first, min(first + self.batch_records, len(log.entries)))
        self._positions[number] = offsets.stop
        values = [log.entries[offset].value for offset in offsets]
        return Records(
            self._member.topic, number, offsets, values, key=lambda at: log.entries[at].key, sent=lambda _: 0
        )

    def _deliver(self) -> None:
        if self._cluster.away or not self.confirms:
            return
        for record in self._unconfirmed:
            log = self._cluster.log(PartitionId(record.topic, record.partition))
            log.entries.append(Entry(record.key, record.value, headers=[]))
        self._unconfirmed = []
