"""What each worker does with its records: decode, call the stage, count, and address the results."""

import logging
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic

import numpy as np

from sensieve import candidates
from sensieve.alerts.incidents import abandoned
from sensieve.candidates import Block, Progress
from sensieve.config import Config
from sensieve.content import intake
from sensieve.content.stage import ContentStage, Scored
from sensieve.context.stage import ContextStage
from sensieve.engines.clock import wall_clock
from sensieve.engines.cluster import Cluster
from sensieve.engines.ledger import Ledger
from sensieve.engines.link import Outgoing, Records
from sensieve.engines.partition import Partition, State
from sensieve.engines.rejects import Rejects
from sensieve.engines.sequenced import SequencedTopic
from sensieve.formats import cleansed, wire
from sensieve.metrics import ContentMetrics, ContextMetrics, WorkerMetrics
from sensieve.records import Batch
from sensieve.state import Changes, Fields
from sensieve.store.trained import Trained

MOVED = "the fleet has moved to another partition"
REFUSALS = {
    intake.FUTURE: ("future", "the timestamp is far ahead of its sensor's and its fleet's"),
    intake.NO_ROOM: ("too_many_sensors", "a new sensor would pass limits.sensors or limits.fleets in this partition"),
}

log = logging.getLogger(__name__)


class Role(ABC, Generic[State]):
    """A method that raises ServerError has changed nothing, and is called again."""

    name: ClassVar[str]
    reads: ClassVar[str]
    writes: ClassVar[str]

    def __init__(self, config: Config, cluster: Cluster, trained: Trained, metrics: WorkerMetrics) -> None:
        self.config = config
        self.cluster = cluster
        self.metrics = metrics
        self.rejects = Rejects(cluster, self.reads, metrics)
        self.first_sizes: Mapping[str, int] = {}  # by topic; the worker sets them
        self._trained = trained

    @abstractmethod
    def open(self, partition: int, fields: Fields) -> State:
        """Called from another thread."""

    @abstractmethod
    def process(self, partition: Partition[State], records: Records) -> list[Outgoing]: ...

    @abstractmethod
    def measure(self, states: Collection[State]) -> None:
        """Set the gauges."""

    def resume(self, state: State) -> None:
        """After `open`, in its thread: look at what has happened since the checkpoint."""

    def inherit(self, heir: Partition[State], fields: Fields) -> None:
        """Wind up the state of a partition that no longer exists. Called from another thread."""

    def go_back(self, state: State, reached: int) -> None:
        """A state that is now lost had been taken as far as this offset; 0 if that no longer means anything."""

    def batch_end(self, state: State) -> int:
        """An offset that no batch may span, or 0."""
        return 0

    def deliver(self, partition: Partition[State]) -> None:
        """Write and confirm the outputs that do not go through the engine."""

    def idle(self, caught_up: Mapping[Partition[State], int]) -> list[Outgoing]:
        """What to send when these partitions have been read to their ends as of these wall-clock times."""
        return []

    def partition_of(self, fleet: str) -> int:
        """Partitions that were added later are left out, since a fleet's state cannot follow it."""
        return self.cluster.partition_for(
            "candidates", fleet.encode(), min(self.first_sizes["candidates"], self.cluster.partitions("candidates"))
        )


class ContentRole(Role[ContentStage]):
    name, reads, writes = "content", "readings", "candidates"
    metrics: ContentMetrics

    def __init__(self, config: Config, cluster: Cluster, trained: Trained) -> None:
        causes = [*wire.CAUSES, *(cause for cause, _ in REFUSALS.values())]
        super().__init__(config, cluster, trained, ContentMetrics(causes, intake.SKIP_CAUSES))

    def open(self, partition: int, fields: Fields) -> ContentStage:
        moved = self.cluster.partitions("readings") != self.first_sizes["readings"]
        return ContentStage(self.config, fields, greets=moved)

    def process(self, partition: Partition[ContentStage], records: Records) -> list[Outgoing]:
        decoded = wire.decode(records.values, records.offsets, self.config)
        scored = partition.state.process(decoded.batch, self._trained.sensors, wall_clock())
        for fate, (cause, detail) in REFUSALS.items():
            for offset in np.unique(decoded.batch.record[scored.fates == fate]).tolist():
                decoded.problems.setdefault(bisect_left(records.offsets, offset), wire.Unreadable(cause, detail))
        outgoing = [self.rejects.reject(records, index, bad.cause, str(bad)) for index, bad in decoded.problems.items()]
        outgoing += self._forward(partition, scored.blocks) + self._cleanse(decoded.batch, scored)
        self.metrics.readings.inc(len(scored.readings))
        self.metrics.flags.inc(scored.flags)
        for cause, count in scored.skipped.items():
            self.metrics.skipped.labels(cause).inc(count)
        return outgoing

    def measure(self, states: Collection[ContentStage]) -> None:
        self.metrics.sensors.set(sum(len(stage.sensors.table) for stage in states))
        self.metrics.warming_up.set(sum(stage.sensors.warming_up() for stage in states))

    def idle(self, caught_up: Mapping[Partition[ContentStage], int]) -> list[Outgoing]:
        outgoing = []
        for partition, now in caught_up.items():
            if now < partition.quiet_until:
                continue
            known = len(partition.state.sensors.table)
            news = self._forward(partition, partition.state.idle(now))
            partition.changed |= bool(news) or len(partition.state.sensors.table) != known
            outgoing += news
        times, epochs = {p.number: now for p, now in caught_up.items()}, {p.number: p.epoch for p in caught_up}
        [data] = candidates.encode(Progress(times, epochs))
        topic = self.cluster.name("candidates")
        return outgoing + [
            Outgoing(topic, number, None, data) for number in range(self.cluster.partitions("candidates"))
        ]

    def _cleanse(self, batch: Batch, scored: Scored) -> list[Outgoing]:
        if not scored.cleansing.any():
            return []
        readings, places = scored.with_filled()
        chosen, topic = np.flatnonzero(scored.cleansing[places]), self.cluster.name("cleansed")
        ids = [batch.ids[sensor] for sensor in batch.sensor[places[chosen]].tolist()]
        self.metrics.cleansed.inc(len(ids))
        return [
            Outgoing(topic, self.cluster.partition_for("cleansed", key), key, record)
            for key, record in zip(map(str.encode, ids), cleansed.encode(readings.take(chosen), ids), strict=True)
        ]

    def _forward(self, partition: Partition[ContentStage], blocks: list[Block]) -> list[Outgoing]:
        outgoing, topic = [], self.cluster.name("candidates")
        for block in blocks:
            block.source, block.sources = partition.number, self.cluster.partitions(self.reads)
            block.origin, block.epoch, block.sent = partition.origin, partition.epoch, wall_clock()
            place, key = self.partition_of(block.fleet), block.fleet.encode()
            outgoing += [Outgoing(topic, place, key, data) for data in candidates.encode(block)]
            self.metrics.candidates.inc(len(block.ids))
        return outgoing


@dataclass(frozen=True)
class Judging:
    stage: ContextStage
    ledger: Ledger

    def changes(self, *, everything: bool = False) -> Changes:
        return self.stage.changes(everything=everything) | {"alerts": self.ledger.checkpoint()}


class ContextRole(Role[Judging]):
    name, reads, writes = "context", "candidates", "alerts"
    metrics: ContextMetrics

    def __init__(self, config: Config, cluster: Cluster, trained: Trained) -> None:
        super().__init__(config, cluster, trained, ContextMetrics(["not_candidates"]))
        self._alerts = SequencedTopic(cluster, "alerts")

    def open(self, partition: int, fields: Fields) -> Judging:
        def owns(fleet: str) -> bool:
            return self.partition_of(fleet) == partition

        stage = ContextStage(self.config, fields)
        return Judging(stage, Ledger(self.cluster, self._alerts, self.metrics, partition, owns, fields.get("alerts")))

    def resume(self, state: Judging) -> None:
        state.ledger.read_back()

    def inherit(self, heir: Partition[Judging], fields: Fields) -> None:
        firing = ContextStage(self.config, fields).firing()
        heir.state.ledger.add([abandoned(alert, MOVED) for alert in firing], heir.offset)
        heir.state.ledger.flush()

    def go_back(self, state: Judging, reached: int) -> None:
        state.ledger.judge_again(reached and max(reached, state.ledger.judged))

    def batch_end(self, state: Judging) -> int:
        return state.ledger.judged

    def process(self, partition: Partition[Judging], records: Records) -> list[Outgoing]:
        stage, messages, problems = partition.state.stage, [], {}
        for index, value in enumerate(records.values):
            try:
                messages.append(candidates.decode(value or b""))
            except ValueError as error:
                problems[index] = f"not from a content worker: {error}"
        new = {message.fleet for message in messages if isinstance(message, Block)} - stage.fleets.keys()
        for name, fields in self._trained.fleets(sorted(new)).items():
            stage.adopt(name, fields)
        outcome = stage.process(messages)
        partition.state.ledger.add((alert for _, alert in outcome.alerts), records.offsets[-1] + 1)
        self.metrics.judged.inc(outcome.judged)
        self.metrics.confirmed.inc(outcome.confirmed)
        self.metrics.cleared.inc(outcome.cleared)
        self.metrics.raised.inc(outcome.raised)
        return [self.rejects.reject(records, index, "not_candidates", detail) for index, detail in problems.items()]

    def deliver(self, partition: Partition[Judging]) -> None:
        stage, ledger = partition.state.stage, partition.state.ledger
        ledger.add([], partition.offset)
        if ledger.replayed(partition.offset):
            for name in [name for name in stage.fleets if self.partition_of(name) != partition.number]:
                log.warning(
                    "the fleet %r has moved from %s to another partition, where it learns afresh", name, partition.label
                )
                ledger.add([abandoned(alert, MOVED) for alert in stage.drop(name)], partition.offset)
            ledger.settle(stage.firing())
            partition.changed = True
        ledger.flush()

    def measure(self, states: Collection[Judging]) -> None:
        fleets = [fleet for state in states for fleet in state.stage.fleets.values()]
        self.metrics.sensors.set(sum(len(fleet.members) for fleet in fleets))
        self.metrics.waiting.set(sum(len(fleet.waiting) for fleet in fleets))
        self.metrics.incidents.set(sum(len(fleet.incidents) + len(fleet.fleet_incident) for fleet in fleets))
        self.metrics.profiles.set(sum(len(fleet.profiles.names) for fleet in fleets))
