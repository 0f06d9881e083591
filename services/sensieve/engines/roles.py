"""What each worker does with its records: decode, call the stage, count, and address the results."""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import msgspec

from sensieve import candidates
from sensieve.candidates import Block, Progress
from sensieve.config import Config
from sensieve.content.intake import SKIP_CAUSES
from sensieve.content.stage import ContentStage
from sensieve.context.stage import ContextStage
from sensieve.engines.clock import wall_clock
from sensieve.engines.cluster import Cluster
from sensieve.formats import wire
from sensieve.metrics import ContentMetrics, ContextMetrics, WorkerMetrics
from sensieve.records import INDEX_BITS, Rejected
from sensieve.state import Fields
from sensieve.store.trained import Trained

# In base64 these fit in a record of default size. A longer one is cut, and can be read whole at its origin.
REJECTED_VALUE_BYTES = 700_000
REJECTED_KEY_BYTES = 10_000
PREVIEW_LENGTH = 200

Stage = TypeVar("Stage", ContentStage, ContextStage)


class Records(NamedTuple):
    """Consecutive records of one partition."""

    partition: int
    offsets: Sequence[int]
    values: Sequence[bytes | None]
    key: Callable[[int], bytes | None]  # by offset; only a rejected record's is needed


class Outgoing(NamedTuple):
    topic: str
    partition: int
    key: bytes | None
    value: bytes


class Role(ABC, Generic[Stage]):
    name: ClassVar[str]
    reads: ClassVar[str]
    metrics: WorkerMetrics

    def __init__(self, config: Config, cluster: Cluster, trained: Trained) -> None:
        self.config = config
        self.cluster = cluster
        self._trained = trained

    @abstractmethod
    def open(self, fields: Fields) -> Stage: ...

    @abstractmethod
    def process(self, stage: Stage, records: Records) -> list[Outgoing]: ...

    @abstractmethod
    def measure(self, stages: Collection[Stage]) -> None:
        """Set the gauges."""

    def idle(self, stage: Stage, partition: int, now: int) -> list[Outgoing]:
        """What to send when a partition has nothing more from before this wall-clock time. It may change the stage."""
        return []

    def announce(self, caught_up: Mapping[int, int]) -> list[Outgoing]:
        """What to send when these partitions have been read to their ends as of these wall-clock times."""
        return []

    def _to(self, topic: str, key: bytes, value: bytes) -> Outgoing:
        return Outgoing(self.cluster.name(topic), self.cluster.partition_for(topic, key), key, value)

    def _reject(self, records: Records, index: int, cause: str, detail: str) -> Outgoing:
        self.metrics.rejected.labels(cause).inc()
        offset, value, topic = records.offsets[index], records.values[index], self.cluster.name(self.reads)
        key = records.key(offset)
        rejected = Rejected(
            cause=cause,
            detail=detail[: 2 * PREVIEW_LENGTH].encode(errors="replace").decode(),
            topic=topic,
            partition=records.partition,
            offset=offset,
            size=len(value or b""),
            preview=(value or b"")[:PREVIEW_LENGTH].decode(errors="replace"),
            key_base64=key and key[:REJECTED_KEY_BYTES],
            value_base64=value and value[:REJECTED_VALUE_BYTES],
        )
        return self._to("rejected", f"{topic}:{records.partition}".encode(), msgspec.json.encode(rejected))


class ContentRole(Role[ContentStage]):
    name = "content"
    reads = "readings"
    metrics: ContentMetrics

    def __init__(self, config: Config, cluster: Cluster, trained: Trained) -> None:
        super().__init__(config, cluster, trained)
        self.metrics = ContentMetrics([*wire.CAUSES, "future"], SKIP_CAUSES)

    def open(self, fields: Fields) -> ContentStage:
        return ContentStage(self.config, fields)

    def process(self, stage: ContentStage, records: Records) -> list[Outgoing]:
        decoded = wire.decode(records.values, records.offsets, self.config)
        scored = stage.process(decoded.batch, self._trained.sensors, wall_clock())
        for position in decoded.batch.position[scored.from_the_future].tolist():
            problem = wire.Unreadable("future", "the timestamp is far ahead of its sensor's and its fleet's")
            decoded.problems.setdefault(bisect_left(records.offsets, position >> INDEX_BITS), problem)
        outgoing = [self._reject(records, index, bad.cause, str(bad)) for index, bad in decoded.problems.items()]
        outgoing += self._forward(records.partition, scored.blocks)
        self.metrics.readings.inc(len(scored.readings))
        self.metrics.flags.inc(scored.flags)
        for cause, count in scored.skipped.items():
            self.metrics.skipped.labels(cause).inc(count)
        return outgoing

    def measure(self, stages: Collection[ContentStage]) -> None:
        self.metrics.sensors.set(sum(len(stage.sensors.table) for stage in stages))
        self.metrics.warming_up.set(sum(stage.sensors.warming_up() for stage in stages))

    def idle(self, stage: ContentStage, partition: int, now: int) -> list[Outgoing]:
        return self._forward(partition, stage.idle(now))

    def _forward(self, partition: int, blocks: list[Block]) -> list[Outgoing]:
        outgoing = []
        for block in blocks:
            block.source, block.sources = partition, self.cluster.partitions(self.reads)
            block.origin, block.sent = self.cluster.identity(self.reads), wall_clock()
            outgoing += [self._to("candidates", block.fleet.encode(), data) for data in candidates.encode(block)]
            self.metrics.candidates.inc(len(block.ids))
        return outgoing

    def announce(self, caught_up: Mapping[int, int]) -> list[Outgoing]:
        [data] = candidates.encode(Progress(dict(caught_up)))
        topic = self.cluster.name("candidates")
        return [Outgoing(topic, partition, None, data) for partition in range(self.cluster.partitions("candidates"))]


class ContextRole(Role[ContextStage]):
    name = "context"
    reads = "candidates"
    metrics: ContextMetrics

    def __init__(self, config: Config, cluster: Cluster, trained: Trained) -> None:
        super().__init__(config, cluster, trained)
        self.metrics = ContextMetrics(["not_candidates"])

    def open(self, fields: Fields) -> ContextStage:
        return ContextStage(self.config, fields)

    def process(self, stage: ContextStage, records: Records) -> list[Outgoing]:
        outgoing, messages = [], []
        for index, value in enumerate(records.values):
            try:
                messages.append(candidates.decode(value or b""))
            except ValueError as error:
                outgoing.append(self._reject(records, index, "not_candidates", f"not from a content worker: {error}"))
        new = {message.fleet for message in messages if isinstance(message, Block)} - stage.fleets.keys()
        for name, fields in self._trained.fleets(sorted(new)).items():
            stage.adopt(name, fields)
        outcome = stage.process(messages)
        for _, alert in outcome.alerts:
            outgoing.append(self._to("alerts", (alert.sensor_id or alert.fleet).encode(), msgspec.json.encode(alert)))
            self.metrics.alerts.labels(alert.status).inc()
        self.metrics.judged.inc(outcome.judged)
        self.metrics.confirmed.inc(outcome.confirmed)
        self.metrics.cleared.inc(outcome.cleared)
        self.metrics.raised.inc(outcome.raised)
        return outgoing

    def measure(self, stages: Collection[ContextStage]) -> None:
        fleets = [fleet for stage in stages for fleet in stage.fleets.values()]
        self.metrics.sensors.set(sum(len(fleet.members) for fleet in fleets))
        self.metrics.waiting.set(sum(len(fleet.waiting) for fleet in fleets))
        self.metrics.incidents.set(sum(len(fleet.incidents) + len(fleet.fleet_incident) for fleet in fleets))
        self.metrics.profiles.set(sum(len(fleet.profiles.names) for fleet in fleets))
