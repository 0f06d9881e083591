"""The content worker's part: readings in; candidates, cleansed readings and rejects out."""

import logging
import math
from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from heapq import nlargest

import numpy as np

from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.content.fates import FUTURE, NO_ROOM, SKIP_CAUSES
from sensieve.content.result import Scored
from sensieve.content.stage import ContentStage
from sensieve.core.background import in_a_thread
from sensieve.core.limits import MOST_SHOWN
from sensieve.core.state.fields import Fields
from sensieve.core.text import printable
from sensieve.formats.output import cleansed
from sensieve.formats.streams.columns import Decoded
from sensieve.formats.streams.decoders import decoder_for
from sensieve.formats.streams.problems import CAUSES, Unreadable
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Outgoing
from sensieve.protocol import candidates
from sensieve.protocol.candidates import Block, Progress
from sensieve.protocol.records import Batch, MaintenanceWindow, Records
from sensieve.runtime.clock import SYSTEM_CLOCK, Clock
from sensieve.runtime.metrics import ContentMetrics
from sensieve.runtime.status import REMIND_SECONDS
from sensieve.store.connection import Connection
from sensieve.store.first_partitions import FirstPartitions
from sensieve.store.maintenance import MaintenanceStore
from sensieve.worker.gauges import TimeBudget
from sensieve.worker.partition import Partition
from sensieve.worker.rekeying.relay import Relays
from sensieve.worker.role import Role

# The fates that send a reading's record to the rejected topic, each with its cause and its detail.
REFUSALS = {
    FUTURE: ("future", "the timestamp is far ahead of its sensor's and its fleet's"),
    NO_ROOM: ("too_many_sensors", "a new sensor would pass [limits] in this partition, or a machine its 256 channels"),
}

log = logging.getLogger(__name__)


class ContentRole(Role[ContentStage]):
    """Each partition's state is a ContentStage. Its side work is the re-keying of sources."""

    name = "content"
    reads = "readings"
    writes = "candidates"
    metrics: ContentMetrics

    def __init__(self, config: Config, cluster: Cluster, connection: Connection, clock: Clock = SYSTEM_CLOCK) -> None:
        reject_causes = [*CAUSES, *(cause for cause, _ in REFUSALS.values())]
        rekeyed = [source.topic for source in config.settings.sources if source.rekey]
        super().__init__(config, cluster, connection, ContentMetrics(reject_causes, SKIP_CAUSES, rekeyed), clock)
        self._decode = decoder_for(config.settings.in_place, config)
        self._relays = Relays(config, cluster, self.metrics)
        self._first_partitions = FirstPartitions(connection)
        self._maintenance = MaintenanceStore(connection)
        self._windows: list[MaintenanceWindow] = []
        self._budget = TimeBudget(clock)
        self._fitter = in_a_thread()
        self._warned_of_strays_at = -math.inf

    def open_state(self, partition: int, fields: Fields) -> ContentStage:
        settings = self.config.settings
        topic_has_grown = self.cluster.partitions("readings") != self.first_partition_counts["readings"]
        sensors_may_have_moved = topic_has_grown or settings.input_topic != settings.published_topic
        stage = ContentStage(self.config, fields, forwards_first_readings=sensors_may_have_moved, start=self._fitter)
        self.reload_from_redis()
        stage.sensors.set_maintenance(self._windows)
        return stage

    def reload_from_redis(self) -> None:
        self._windows = self._maintenance.load()

    def process(self, partition: Partition[ContentStage], records: Records) -> list[Outgoing]:
        stage = partition.state
        decoded = self._decode(records)
        self.rejects.note_yield(len(records.offsets) - len(decoded.problems), len(decoded.batch))

        stage.sensors.set_maintenance(self._windows)
        scored = stage.process(decoded.batch, partial(self._meet_new_sensors, partition), self.clock.wall())

        self.metrics.readings.inc(scored.accepted)
        self.metrics.flags.inc(scored.flags)
        for cause, count in scored.skipped.items():
            self.metrics.skipped.labels(cause).inc(count)
        return [
            *self._rejected_records(records, decoded, scored),
            *self._candidate_records(partition, scored.blocks),
            *self._cleansed_records(decoded.batch, scored),
        ]

    def on_caught_up(self, caught_up: Mapping[Partition[ContentStage], int]) -> list[Outgoing]:
        """Send news of the sensors that have fallen silent, and then tell every context worker how far we are."""
        outgoing = []
        for partition, time in caught_up.items():
            if time >= partition.no_silences_until:
                outgoing += self._news_records(partition, time)

        progress = Progress(
            caught_up={partition.number: time for partition, time in caught_up.items()},
            epochs={partition.number: partition.epoch for partition in caught_up},
        )
        [data] = candidates.encode(progress)
        for number in range(self.cluster.partitions("candidates")):
            outgoing.append(Outgoing(self.cluster.name("candidates"), number, None, data))
        return outgoing

    def update_gauges(self, states: Collection[ContentStage]) -> None:
        now = self.clock.wall()
        self.metrics.sensors.set(sum(len(stage.sensors.table) for stage in states))
        self.metrics.maintenance_windows.set(len([each for each in self._windows if each.start <= now < each.end]))
        watched = {}
        for stage in states:
            for sensor_id, band in stage.sensors.watch_list.latest.items():
                watched[sensor_id, "watch"] = band
        self.metrics.bands.show(watched)
        self._budget.run_if_due(partial(self._update_costly_gauges, states))

    def run_side_work(self, partitions: frozenset[int]) -> None:
        self._relays.follow(partitions)

    def stop_side_work(self) -> None:
        self._relays.stop()

    @property
    def side_work_trouble(self) -> str | None:
        trouble = self._relays.trouble
        return f"re-keying is waiting for {trouble.server}" if trouble else None

    def _update_costly_gauges(self, states: Collection[ContentStage]) -> None:
        self.metrics.warming_up.set(sum(stage.sensors.warming_up() for stage in states))
        machines = (machine for stage in states for machine in stage.sensors.machines.by_name.values())
        indices = ((each.progress.health, each.name) for each in machines if each.progress.health >= 0)
        self.metrics.health.show({(name,): [health] for health, name in nlargest(MOST_SHOWN, indices)})

    def _meet_new_sensors(self, partition: Partition[ContentStage], new_ids: Sequence[str]) -> dict[str, bytes]:
        """Return what `sensieve train` has stored of these sensors, and warn if another partition knows one."""
        trained = self._trained.sensors(new_ids)
        if not new_ids:
            return trained
        topic = self.cluster.topics[self.reads]
        strays = self._first_partitions.strays(f"{topic.identity}:{topic.partitions}", partition.number, new_ids)
        self.metrics.strays.inc(len(strays))
        if strays and self.clock.monotonic() - self._warned_of_strays_at >= REMIND_SECONDS:
            self._warned_of_strays_at = self.clock.monotonic()
            sensor_id, first_partition = next(iter(strays.items()))
            log.warning(
                'the sensor "%s" is in %s and also in partition %d, so each sees only some of its readings. %s',
                printable(sensor_id),
                partition.label,
                first_partition,
                cure_for_strays(self.config.settings),
            )
        return trained

    def _rejected_records(self, records: Records, decoded: Decoded, scored: Scored) -> list[Outgoing]:
        """Reject the records that could not be decoded, and those with a reading that the stage refused."""
        problems = dict(decoded.problems)  # by index in `records`
        for fate, (cause, detail) in REFUSALS.items():
            for offset in np.unique(decoded.batch.record[scored.fates == fate]).tolist():
                problems.setdefault(bisect_left(records.offsets, offset), Unreadable(cause, detail))
        return [self.rejects.reject(records, index, problem.cause, str(problem)) for index, problem in problems.items()]

    def _candidate_records(self, partition: Partition[ContentStage], blocks: list[Block]) -> list[Outgoing]:
        """Say in each block where it comes from, and address it to its fleet's partition."""
        topic = self.cluster.name("candidates")
        outgoing = []
        for block in blocks:
            block.partition = partition.number
            block.partition_count = self.cluster.partitions(self.reads)
            block.origin = partition.origin
            block.epoch = partition.epoch
            block.sent = self.clock.wall()
            destination = self.partition_of(block.fleet)
            for data in candidates.encode(block):
                outgoing.append(Outgoing(topic, destination, block.fleet.encode(), data))
            self.metrics.candidates.inc(len(block.ids))
        return outgoing

    def _news_records(self, partition: Partition[ContentStage], time: int) -> list[Outgoing]:
        sensors = partition.state.sensors
        sensors.set_maintenance(self._windows)
        sensors_before = len(sensors.table)
        blocks = partition.state.idle(time)
        if blocks or len(sensors.table) != sensors_before:
            partition.has_changes = True
        return self._candidate_records(partition, blocks)

    def _cleansed_records(self, batch: Batch, scored: Scored) -> list[Outgoing]:
        if not scored.cleansing.any():
            return []
        readings, places = scored.with_filled()
        chosen = np.flatnonzero(scored.cleansing[places])
        ids = [batch.ids[sensor] for sensor in batch.sensor[places[chosen]].tolist()]
        self.metrics.cleansed.inc(len(ids))
        topic = self.cluster.name("cleansed")
        outgoing = []
        for sensor_id, data in zip(ids, cleansed.encode(readings.take(chosen), ids), strict=True):
            key = sensor_id.encode()
            outgoing.append(Outgoing(topic, self.cluster.partition_for("cleansed", key), key, data))
        return outgoing


def cure_for_strays(settings: Settings) -> str:
    """Return what to do about a sensor whose readings come in more than one partition."""
    rekey = (
        "leave out rekey = false" if settings.in_place else f'add [[sources]] with topic = "{settings.published_topic}"'
    )
    return f"Key the records by sensor or machine, or {rekey}"
