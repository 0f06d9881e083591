"""The part of a worker that is the same on every Kafka client: owned partitions, their progress, their checkpoints.

An engine polls, sends and commits. It must keep this order: the outputs are confirmed, then `checkpoint`,
then the commit to Kafka, which only serves lag tools. After a crash the checkpoint's offset is replayed.
"""

import logging
import time
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from sensieve.engines.clock import wall_clock
from sensieve.engines.ends import End, EndWatcher
from sensieve.engines.roles import Outgoing, Records, Role
from sensieve.errors import SensieveError
from sensieve.store.checkpoints import Checkpoints, StaleOwner
from sensieve.times import SECOND, parse_duration

BATCH_RECORDS = 10_000
POLL_SECONDS = 0.05
TICK_SECONDS = 0.5
BROKER_SILENT_SECONDS = 15
STALLED_SECONDS = 120  # without a tick; a first batch may spend half a minute compiling kernels

log = logging.getLogger(__name__)


@dataclass
class _Owned:
    stage: Any
    epoch: int
    offset: int  # of the next record
    changed: bool = False
    target: End | None = None  # the end that it is reading towards
    announced: int = 0


class Worker:
    def __init__(self, role: Role[Any], checkpoints: Checkpoints) -> None:
        self.role = role
        self.topic = role.cluster.name(role.reads)
        self.group = role.cluster.name(role.name)
        self._assigned = False
        self._identity = role.cluster.identity(role.reads).encode()
        self._checkpoints = checkpoints
        self._checkpoint_every = parse_duration(role.config.settings.redis.checkpoint_every) / SECOND
        self._owned: dict[int, _Owned] = {}
        self._watcher = EndWatcher(role.cluster, role.reads)
        self._ticked = self._checkpointed = time.monotonic()

    @property
    def alive(self) -> bool:
        return time.monotonic() - self._ticked < STALLED_SECONDS

    @property
    def ready(self) -> bool:
        asked = max((end.asked for end in self._watcher.ends.values()), default=0)
        return self._assigned and wall_clock() - asked < BROKER_SILENT_SECONDS * SECOND

    @property
    def offsets(self) -> dict[int, int]:
        """Where each owned partition must be read from; 0 stands for its earliest record."""
        return {partition: owned.offset for partition, owned in self._owned.items()}

    def assign(self, partitions: Iterable[int]) -> None:
        for partition in sorted(partitions):
            checkpoint = self._checkpoints.claim(partition)
            offset = checkpoint.offset or 0
            if checkpoint.fields.get("topic", self._identity) != self._identity:
                log.warning(
                    "%s is not the topic that partition %d was checkpointed on; reading it from its start",
                    self.topic,
                    partition,
                )
                offset = 0
            self._owned[partition] = _Owned(self.role.open(checkpoint.fields), checkpoint.epoch, offset)
        self._assigned = True
        places = ", ".join(f"{partition} at offset {offset}" for partition, offset in self.offsets.items())
        log.info("reading %s: %s", self.topic, f"partition {places}" if places else "no partition is free, standing by")

    def revoke(self) -> None:
        """Forget every partition. What was not checkpointed will be replayed by its next owner."""
        self._assigned = False
        self._owned.clear()

    def handle(self, records: Records) -> list[Outgoing]:
        owned = self._owned.get(records.partition)
        if owned is None or (first := bisect_left(records.offsets, owned.offset)) == len(records.offsets):
            return []
        records = records._replace(offsets=records.offsets[first:], values=records.values[first:])
        with self.role.metrics.batch_time.time():
            outgoing = self.role.process(owned.stage, records)
        owned.offset, owned.changed = records.offsets[-1] + 1, True
        self.role.metrics.records.inc(len(records.offsets))
        return outgoing

    def tick_due(self) -> bool:
        return time.monotonic() - self._ticked >= TICK_SECONDS

    def tick(self, positions: Mapping[int, int]) -> list[Outgoing]:
        """Set the gauges and announce progress.

        `positions` are the client's, for partitions in which everything before them has been handled.
        They can be ahead of the last record, past transaction markers or expired records.
        """
        self._ticked = time.monotonic()
        ends, caught_up, lag = self._watcher.ends, {}, 0
        outgoing: list[Outgoing] = []
        for partition, owned in self._owned.items():
            position = max(owned.offset, positions.get(partition, 0))
            if (latest := ends.get(partition)) is None:
                continue
            lag += max(0, latest.offset - position)
            # A busy partition is never at its latest end, but it does pass an earlier one.
            target = latest if owned.target is None or position >= latest.offset else owned.target
            owned.target = latest if position >= target.offset else target
            if position >= target.offset and target.asked > owned.announced:
                caught_up[partition] = owned.announced = target.asked
                if news := self.role.idle(owned.stage, partition, target.asked):
                    outgoing, owned.changed = outgoing + news, True
        self.role.metrics.lag.set(lag)
        self.role.metrics.partitions.set(len(self._owned))
        self.role.measure([owned.stage for owned in self._owned.values()])
        return outgoing + self.role.announce(caught_up) if caught_up else []

    def checkpoint_due(self) -> bool:
        return time.monotonic() - self._checkpointed >= self._checkpoint_every

    def checkpoint(self) -> dict[int, int]:
        """Save each partition that has moved, and return the offsets to commit."""
        saved = {}
        for partition, owned in self._owned.items():
            if owned.changed:
                try:
                    with self.role.metrics.checkpoint_time.time():
                        changes = owned.stage.changes() | {"topic": self._identity}
                        self._checkpoints.save(partition, owned.epoch, owned.offset, changes)
                except StaleOwner:
                    raise SensieveError(
                        f"another worker has claimed partition {partition} of {self.topic}, or Redis has lost it; "
                        "start this worker again"
                    ) from None
                saved[partition], owned.changed = owned.offset, False
        self._checkpointed = time.monotonic()
        return saved

    def close(self) -> None:
        self._assigned = False
        self._watcher.close()
