"""The context worker's part: candidates in, alerts out."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

from sensieve.alerts.incidents import abandoned
from sensieve.config import Config
from sensieve.context.stage import ContextStage
from sensieve.core.state.fields import Changes, Fields
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.sequenced_topic import SequencedTopic
from sensieve.kafka.types import Outgoing
from sensieve.protocol import candidates
from sensieve.protocol.candidates import Block
from sensieve.protocol.records import Records
from sensieve.runtime.metrics import ContextMetrics
from sensieve.store.connection import Connection
from sensieve.worker.alert_writer import AlertWriter
from sensieve.worker.gauges import TimeBudget, show_fleets
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

MOVED = "the fleet has moved to another partition"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Judging:
    stage: ContextStage
    ledger: AlertWriter

    def snapshot(self) -> Changes:
        return self.stage.snapshot() | {"alerts": self.ledger.checkpoint()}

    def take_changes(self) -> Changes:
        return self.stage.take_changes() | {"alerts": self.ledger.checkpoint()}


class ContextRole(Role[Judging]):
    name = "context"
    reads = "candidates"
    writes = "alerts"
    gather_seconds = 0.01  # its records are batches already
    metrics: ContextMetrics

    def __init__(self, config: Config, cluster: Cluster, connection: Connection) -> None:
        super().__init__(config, cluster, connection, ContextMetrics(["not_candidates"]))
        self._alerts = SequencedTopic(cluster, "alerts")
        self._sparingly = TimeBudget()

    def open(self, partition: int, fields: Fields) -> Judging:
        def owns(fleet: str) -> bool:
            return self.partition_of(fleet) == partition

        stage = ContextStage(self.config, fields)
        return Judging(
            stage, AlertWriter(self.cluster, self._alerts, self.metrics, partition, owns, fields.get("alerts"))
        )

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
        stage = partition.state.stage
        messages = []
        problems = {}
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
        stage = partition.state.stage
        ledger = partition.state.ledger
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
        self._sparingly(lambda: show_fleets(fleets, self.metrics))
        self.metrics.profiles.set(sum(len(fleet.profiles.names) for fleet in fleets))
