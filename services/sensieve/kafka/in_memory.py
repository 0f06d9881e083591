"""Kafka in memory, for quick tests of a worker. `engines/in_memory.py` has the link that reads from it.

It keeps only those of Kafka's promises that a worker relies on. The tests in tests/worker run the writer of alerts
against both this and Apache Kafka, and the fault tests use real servers alone.
"""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from sensieve.config.settings import Settings
from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.sequenced_topic import Entry, OutOfTurn, PlacedEntry, ProducerId
from sensieve.kafka.types import Commit, PartitionId, Topic

BATCHES_REMEMBERED = 5  # of each producer, as in Kafka


class _Batch(NamedTuple):
    sequences: range
    offsets: range


@dataclass
class Log:
    """One partition. An entry's offset is its index."""

    entries: list[Entry] = field(default_factory=list)
    start: int = 0  # retention has removed the entries before this
    batches: dict[ProducerId, list[_Batch]] = field(default_factory=dict)


class MemoryCluster(Cluster):
    """A Cluster that has the topics itself. While `away` is set, every request fails."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.away = False
        self._logs: dict[str, list[Log]] = {}  # by full name
        self._identities: dict[str, str] = {}
        self._commits: dict[tuple[str, PartitionId], Commit] = {}

    def create(self, topic: str, partitions: int) -> None:
        """Create a topic, in place of any that has its name."""
        self._logs[self.name(topic)] = [Log() for _ in range(partitions)]
        self._identities[self.name(topic)] = uuid.uuid4().hex

    def log(self, partition: PartitionId) -> Log:
        """Return a partition, whose topic may have its short or its full name."""
        self.require_answer()
        return self._logs[self._full_name(partition.topic)][partition.partition]

    def commit(self, group: str, commits: Mapping[PartitionId, Commit]) -> None:
        """Store offsets, by the full names of their group and topic."""
        for partition, commit in commits.items():
            self._commits[group, partition] = commit

    def require_answer(self) -> None:
        if self.away:
            raise KafkaTrouble("cannot reach Kafka in memory")

    def another(self) -> Cluster:
        return self

    def describe(self, topics: Iterable[str]) -> dict[str, Topic]:
        self.require_answer()
        names = {topic: self.name(topic) for topic in topics if self.name(topic) in self._logs}
        return {topic: Topic(self._identities[name], len(self._logs[name])) for topic, name in names.items()}

    def starts_of(self, partitions: Iterable[PartitionId]) -> dict[PartitionId, int]:
        return {each: self.log(each).start for each in partitions}

    def ends_of(self, partitions: Iterable[PartitionId]) -> dict[PartitionId, int]:
        return {each: len(self.log(each).entries) for each in partitions}

    def commits(self, group: str, partitions: Iterable[PartitionId]) -> dict[PartitionId, Commit]:
        self.require_answer()
        found = {}
        for each in partitions:
            key = self.name(group), PartitionId(self.name(each.topic), each.partition)
            found[each] = self._commits.get(key, Commit(0, ""))
        return found

    def _create_missing(self, topics: Iterable[str]) -> None:
        for topic in set(topics) - self.describe(topics).keys():
            self.create(topic, self._settings.kafka.partitions)

    def _full_name(self, topic: str) -> str:
        return topic if topic in self._logs else self.name(topic)


class MemorySequencedTopic:
    """A SequencedLog in a MemoryCluster."""

    def __init__(self, cluster: MemoryCluster, topic: str) -> None:
        self._cluster = cluster
        self._topic = topic

    def new_producer(self) -> ProducerId:
        self._cluster.require_answer()
        return ProducerId(uuid.uuid4().int % 2**63, epoch=0)

    def append(self, partition: int, producer: ProducerId, sequence: int, entries: Sequence[Entry]) -> range:
        log = self._log(partition)
        batches = log.batches.setdefault(producer, [])
        sequences = range(sequence, sequence + len(entries))
        for batch in batches[-BATCHES_REMEMBERED:]:
            if batch.sequences == sequences:
                return batch.offsets
        if batches and sequence != batches[-1].sequences.stop:
            raise OutOfTurn
        offsets = range(len(log.entries), len(log.entries) + len(entries))
        log.entries += entries
        batches.append(_Batch(sequences, offsets))
        return offsets

    def remembers(self, partition: int, producer: ProducerId) -> bool:
        return producer in self._log(partition).batches

    def read(self, spans: Mapping[int, range]) -> Iterator[PlacedEntry]:
        for partition, span in spans.items():
            log = self._log(partition)
            for offset in range(max(span.start, log.start), span.stop):
                yield PlacedEntry(partition, offset, log.entries[offset])

    def _log(self, partition: int) -> Log:
        return self._cluster.log(PartitionId(self._topic, partition))
