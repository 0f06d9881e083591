"""The context worker's part: candidates in, alerts out."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

from sensieve.alerts.incidents import abandoned
from sensieve.config import Config
from sensieve.context.stage import ContextStage
from sensieve.core.state.fields import Changes, Fields
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.sequenced_topic import SequencedLog, SequencedTopic
from sensieve.kafka.types import Outgoing
from sensieve.protocol import candidates
from sensieve.protocol.candidates import Block, Progress
from sensieve.protocol.records import Records
from sensieve.runtime.clock import SYSTEM_CLOCK, Clock
from sensieve.runtime.metrics import ContextMetrics
from sensieve.store.connection import Connection
from sensieve.worker.alert_writer import AlertWriter
from sensieve.worker.gauges import TimeBudget, show_fleets
from sensieve.worker.partition import Partition
from sensieve.worker.role import Role

FLEET_HAS_MOVED = "the fleet has moved to another partition"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ContextState:
    """One partition's stage, and the writer of its alerts. They are checkpointed together."""

    stage: ContextStage
    alerts: AlertWriter

    def snapshot(self) -> Changes:
        return self.stage.snapshot() | {"alerts": self.alerts.snapshot()}

    def take_changes(self) -> Changes:
        return self.stage.take_changes() | {"alerts": self.alerts.snapshot()}


class ContextRole(Role[ContextState]):
    """`process` queues alerts in the partition's AlertWriter, and `send_alerts` has that write them."""

    name = "context"
    reads = "candidates"
    writes = "alerts"
    gather_seconds = 0.01  # its records are batches already
    metrics: ContextMetrics

    def __init__(
        self,
        config: Config,
        cluster: Cluster,
        connection: Connection,
        clock: Clock = SYSTEM_CLOCK,
        alert_topic: SequencedLog | None = None,
    ) -> None:
        super().__init__(config, cluster, connection, ContextMetrics(["not_candidates"]), clock)
        self._alert_topic = alert_topic or SequencedTopic(cluster, "alerts")
        self._budget = TimeBudget(clock)

    def open_state(self, partition: int, fields: Fields) -> ContextState:
        def owns(fleet: str) -> bool:
            return self.partition_of(fleet) == partition

        stage = ContextStage(self.config, fields)
        stored = fields.get("alerts")
        writer = AlertWriter(self.cluster, self._alert_topic, self.metrics, partition, owns, stored, clock=self.clock)
        return ContextState(stage, writer)

    def read_back(self, state: ContextState) -> None:
        state.alerts.read_back()

    def wind_up(self, fields: Fields, successor: Partition[ContextState]) -> None:
        """Resolve its open incidents, since nobody will see them end."""
        firing = ContextStage(self.config, fields).firing()
        successor.state.alerts.add([abandoned(alert, FLEET_HAS_MOVED) for alert in firing], successor.offset)
        successor.state.alerts.flush()

    def note_lost_progress(self, state: ContextState, reached: int) -> None:
        state.alerts.rejudge_until = max(reached, state.alerts.rejudge_until) if reached else 0

    def batch_boundary(self, state: ContextState) -> int:
        return state.alerts.rejudge_until

    def process(self, partition: Partition[ContextState], records: Records) -> list[Outgoing]:
        stage = partition.state.stage
        messages = []
        problems = {}
        for index, value in enumerate(records.values):
            try:
                messages.append(candidates.decode(value or b""))
            except ValueError as error:
                problems[index] = f"not from a content worker: {error}"
        self._adopt_trained_fleets(stage, messages)

        outcome = stage.process(messages)
        partition.state.alerts.add([alert for _, alert in outcome.alerts], records.offsets[-1] + 1)

        self.metrics.judged.inc(outcome.judged)
        self.metrics.confirmed.inc(outcome.confirmed)
        self.metrics.cleared.inc(outcome.cleared)
        self.metrics.raised.inc(outcome.raised)
        return [self.rejects.reject(records, index, "not_candidates", detail) for index, detail in problems.items()]

    def send_alerts(self, partition: Partition[ContextState]) -> None:
        writer = partition.state.alerts
        writer.add([], partition.offset)  # the offset can pass `rejudge_until` without a record
        if writer.replay_has_ended(partition.offset):
            self._drop_moved_fleets(partition)
            writer.end_replay(partition.state.stage.firing())
            partition.has_changes = True
        writer.flush()

    def update_gauges(self, states: Collection[ContextState]) -> None:
        fleets = [fleet for state in states for fleet in state.stage.fleets.values()]
        self.metrics.sensors.set(sum(len(fleet.members) for fleet in fleets))
        self.metrics.waiting.set(sum(len(fleet.waiting) for fleet in fleets))
        self.metrics.profiles.set(sum(len(fleet.profiles.names) for fleet in fleets))
        self._budget.run_if_due(lambda: show_fleets(fleets, self.metrics))

    def _adopt_trained_fleets(self, stage: ContextStage, messages: list[Block | Progress]) -> None:
        """Start each fleet that is new here from what `sensieve train` has stored of it."""
        new = {message.fleet for message in messages if isinstance(message, Block)} - stage.fleets.keys()
        for name, fields in self._trained.fleets(sorted(new)).items():
            stage.adopt(name, fields)

    def _drop_moved_fleets(self, partition: Partition[ContextState]) -> None:
        """Fleets move when the candidates topic is created again with another number of partitions."""
        stage = partition.state.stage
        moved = [name for name in stage.fleets if self.partition_of(name) != partition.number]
        for name in moved:
            log.warning(
                "the fleet %r has moved from %s to another partition, where it learns afresh", name, partition.label
            )
            firing = stage.drop(name)
            partition.state.alerts.add([abandoned(alert, FLEET_HAS_MOVED) for alert in firing], partition.offset)
