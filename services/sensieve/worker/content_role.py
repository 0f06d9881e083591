"""The content worker's part: readings in; candidates, cleansed readings and rejects out."""

import logging
import math
import time
from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from heapq import nlargest

import numpy as np

from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.content.fates import FUTURE, NO_ROOM, SKIP_CAUSES
from sensieve.content.stage import ContentStage, Scored
from sensieve.core.background import in_a_thread
from sensieve.core.limits import MOST_SHOWN
from sensieve.core.state.fields import Fields
from sensieve.core.text import printable
from sensieve.formats.output import cleansed
from sensieve.formats.streams import own_json
from sensieve.formats.streams.decoders import decoder_for
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Outgoing
from sensieve.protocol import candidates
from sensieve.protocol.candidates import Block, Progress
from sensieve.protocol.records import Batch, MaintenanceWindow, Records
from sensieve.runtime.clock import wall_clock
from sensieve.runtime.metrics import ContentMetrics
from sensieve.runtime.status import REMIND_SECONDS
from sensieve.store.connection import Connection
from sensieve.store.first_partitions import FirstPartitions
from sensieve.store.maintenance import MaintenanceStore
from sensieve.worker.gauges import TimeBudget
from sensieve.worker.partition import Partition
from sensieve.worker.rekeying.relay import Relays
from sensieve.worker.role import Role

REFUSALS = {
    FUTURE: ("future", "the timestamp is far ahead of its sensor's and its fleet's"),
    NO_ROOM: ("too_many_sensors", "a new sensor would pass [limits] in this partition, or a machine its 256 channels"),
}

log = logging.getLogger(__name__)


class ContentRole(Role[ContentStage]):
    name = "content"
    reads = "readings"
    writes = "candidates"
    metrics: ContentMetrics

    def __init__(self, config: Config, cluster: Cluster, connection: Connection) -> None:
        causes = [*own_json.CAUSES, *(cause for cause, _ in REFUSALS.values())]
        relayed = [source.topic for source in config.settings.sources if source.rekey]
        super().__init__(config, cluster, connection, ContentMetrics(causes, SKIP_CAUSES, relayed))
        self._decode = decoder_for(config.settings.in_place, config)
        self._relays = Relays(config, cluster, self.metrics)
        self._homes, self._silences = FirstPartitions(connection), MaintenanceStore(connection)
        self._windows: list[MaintenanceWindow] = []
        self._sparingly = TimeBudget()
        self._fitter = in_a_thread()
        self._warned = -math.inf

    def follow(self, partitions: frozenset[int]) -> None:
        self._relays.follow(partitions)

    def leave(self) -> None:
        self._relays.stop()

    @property
    def hindrance(self) -> str | None:
        trouble = self._relays.trouble
        return f"re-keying is waiting for {trouble.server}" if trouble else None

    def open(self, partition: int, fields: Fields) -> ContentStage:
        moved = self.cluster.partitions("readings") != self.first_sizes["readings"]
        moved |= self.config.settings.input_topic != self.config.settings.published
        stage = ContentStage(self.config, fields, greets=moved, start=self._fitter)
        self.refresh()
        stage.sensors.set_silences(self._windows)
        return stage

    def refresh(self) -> None:
        self._windows = self._silences.load()

    def process(self, partition: Partition[ContentStage], records: Records) -> list[Outgoing]:
        decoded = self._decode(records)
        partition.state.sensors.set_silences(self._windows)
        self.rejects.note_yield(len(records.offsets) - len(decoded.problems), len(decoded.batch))
        scored = partition.state.process(decoded.batch, partial(self._meet, partition), wall_clock())
        for fate, (cause, detail) in REFUSALS.items():
            for offset in np.unique(decoded.batch.record[scored.fates == fate]).tolist():
                decoded.problems.setdefault(bisect_left(records.offsets, offset), own_json.Unreadable(cause, detail))
        outgoing = [self.rejects.reject(records, index, bad.cause, str(bad)) for index, bad in decoded.problems.items()]
        outgoing += self._forward(partition, scored.blocks) + self._cleanse(decoded.batch, scored)
        self.metrics.readings.inc(scored.accepted)
        self.metrics.flags.inc(scored.flags)
        for cause, count in scored.skipped.items():
            self.metrics.skipped.labels(cause).inc(count)
        return outgoing

    def measure(self, states: Collection[ContentStage]) -> None:
        self.metrics.sensors.set(sum(len(stage.sensors.table) for stage in states))
        now = wall_clock()
        self.metrics.silences.set(sum(each.start <= now < each.end for each in self._windows))
        watched = (pair for stage in states for pair in stage.sensors.watch_list.latest.items())
        self.metrics.bands.show({(sensor_id, "watch"): latest for sensor_id, latest in watched})
        self._sparingly(partial(self._survey, states))

    def _survey(self, states: Collection[ContentStage]) -> None:
        self.metrics.warming_up.set(sum(stage.sensors.warming_up() for stage in states))
        machines = (each for stage in states for each in stage.sensors.machines.by_name.values())
        worst = nlargest(
            MOST_SHOWN, ((each.progress.health, each.name) for each in machines if each.progress.health >= 0)
        )
        self.metrics.health.show({(name,): [health] for health, name in worst})

    def idle(self, caught_up: Mapping[Partition[ContentStage], int]) -> list[Outgoing]:
        outgoing = []
        for partition, now in caught_up.items():
            if now < partition.quiet_until:
                continue
            partition.state.sensors.set_silences(self._windows)
            known = len(partition.state.sensors.table)
            news = self._forward(partition, partition.state.idle(now))
            partition.changed |= bool(news) or len(partition.state.sensors.table) != known
            outgoing += news
        times = {p.number: now for p, now in caught_up.items()}
        epochs = {p.number: p.epoch for p in caught_up}
        [data] = candidates.encode(Progress(times, epochs))
        topic = self.cluster.name("candidates")
        return outgoing + [
            Outgoing(topic, number, None, data) for number in range(self.cluster.partitions("candidates"))
        ]

    def _meet(self, partition: Partition[ContentStage], new_ids: Sequence[str]) -> dict[str, bytes]:
        """What `sensieve train` has stored of these sensors. Another partition should not know them."""
        trained = self._trained.sensors(new_ids)
        topic = self.cluster.topics[self.reads]
        strays = (
            self._homes.strays(f"{topic.identity}:{topic.partitions}", partition.number, new_ids) if new_ids else {}
        )
        self.metrics.strays.inc(len(strays))
        if strays and time.monotonic() - self._warned >= REMIND_SECONDS:
            self._warned, (sensor_id, home) = time.monotonic(), next(iter(strays.items()))
            log.warning(
                'the sensor "%s" is in %s and also in partition %d, so each sees only some of its readings. %s',
                *(printable(sensor_id), partition.label, home, cure_for_strays(self.config.settings)),
            )
        return trained

    def _cleanse(self, batch: Batch, scored: Scored) -> list[Outgoing]:
        if not scored.cleansing.any():
            return []
        readings, places = scored.with_filled()
        chosen = np.flatnonzero(scored.cleansing[places])
        topic = self.cluster.name("cleansed")
        ids = [batch.ids[sensor] for sensor in batch.sensor[places[chosen]].tolist()]
        self.metrics.cleansed.inc(len(ids))
        return [
            Outgoing(topic, self.cluster.partition_for("cleansed", key), key, record)
            for key, record in zip(map(str.encode, ids), cleansed.encode(readings.take(chosen), ids), strict=True)
        ]

    def _forward(self, partition: Partition[ContentStage], blocks: list[Block]) -> list[Outgoing]:
        outgoing = []
        topic = self.cluster.name("candidates")
        for block in blocks:
            block.partition, block.partition_count = partition.number, self.cluster.partitions(self.reads)
            block.origin, block.epoch, block.sent = partition.origin, partition.epoch, wall_clock()
            place = self.partition_of(block.fleet)
            key = block.fleet.encode()
            outgoing += [Outgoing(topic, place, key, data) for data in candidates.encode(block)]
            self.metrics.candidates.inc(len(block.ids))
        return outgoing


def cure_for_strays(settings: Settings) -> str:
    rekey = "leave out rekey = false" if settings.in_place else f'add [[sources]] with topic = "{settings.published}"'
    return f"Key the records by sensor or machine, or {rekey}"
