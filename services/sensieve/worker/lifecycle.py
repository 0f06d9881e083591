"""A worker's life: one session after another, each on the topics as they then are."""

import gc
import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.text import printable
from sensieve.engines.link import GroupMember, Link
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.kafka.types import Topic
from sensieve.runtime.status import Status
from sensieve.store import first_partition_counts
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.worker.checkpointing.keeper import RETRY_SECONDS, Keeper
from sensieve.worker.poll_loop import PollLoop
from sensieve.worker.role import Role
from sensieve.worker.topics import topics_for

RECREATE_SECONDS = 10  # whoever deletes a topic may want to create it with settings of their own
LONGEST_RETRY_SECONDS = 30

GROWN = {
    "readings": "A sensor that moves to another partition learns afresh there",
    "candidates": "Fleets stay where their state is, so the new ones get none",
    "alerts": "An open incident may be resolved in another partition than it fired in",
    "cleansed": "A sensor's later readings may go to another partition",
    "published": "They are re-keyed like the others",
    "rejected": "They are used from now on",
}

log = logging.getLogger(__name__)


class Worker:
    def __init__(self, role: Role[Any], connection: Connection) -> None:
        self.role = role
        self.status = Status(role.metrics)
        self._connection = connection
        self._checkpoints = Checkpoints(connection, role.name)
        self._checkpoints.offsets()  # refuses a newer format before joining the group disturbs it

    @property
    def _keys(self) -> dict[str, str]:
        """Fleets must keep their partitions for as long as a topic lives; sensors may have moved since the first."""
        return {"candidates": self.role.cluster.identity("candidates"), "readings": "readings"}

    def run(self, connect: Callable[[GroupMember], Link], stop: threading.Event) -> None:
        """Work until `stop` is set, then checkpoint and leave the group."""
        delay = RETRY_SECONDS
        while not stop.is_set():
            try:
                self._prepare(stop)
            except ServerError as error:
                self.status.report(error)
                stop.wait(RETRY_SECONDS)
                continue
            gc.collect()  # the last session's state
            began = time.monotonic()
            try:
                self._work(connect, stop)
            except KafkaTrouble as error:
                if stop.is_set():
                    raise
                log.error("%s; starting again from the last checkpoints", printable(str(error)))
                self.role.metrics.recoveries.labels("client_failed").inc()
                self.status.report(error)
                quickly = time.monotonic() - began < LONGEST_RETRY_SECONDS
                delay = min(2 * delay, LONGEST_RETRY_SECONDS) if quickly else RETRY_SECONDS
                stop.wait(delay)

    def _prepare(self, stop: threading.Event) -> None:
        cluster = self.role.cluster
        deadline = time.monotonic() + RECREATE_SECONDS
        before = cluster.topics
        needed = topics_for(self.role.config)
        while missing := sorted(set(needed) - cluster.describe(needed).keys()):
            self.status.report(
                KafkaTrouble(f"{', '.join(map(cluster.name, missing))}: no such topic; it will be created")
            )
            if time.monotonic() > deadline or stop.wait(RETRY_SECONDS / 4):
                break
        cluster.prepare(*needed)
        self._tell_changes(before, cluster.topics)
        first = first_partition_counts.agree_on(
            self._connection, {key: cluster.partitions(name) for name, key in self._keys.items()}
        )
        self.role.first_sizes = {name: first[key] for name, key in self._keys.items()}

    def _work(self, connect: Callable[[GroupMember], Link], stop: threading.Event) -> None:
        role = self.role
        cluster = self.role.cluster
        sizes = {self._keys[name]: size for name, size in role.first_sizes.items()}

        def probe() -> None:
            first_partition_counts.agree_on(self._connection, sizes)
            role.refresh()

        keeper = Keeper(role, self._checkpoints, probe)
        with closing(TopicWatcher(Cluster(role.config.settings), cluster.topics, role.reads)) as watcher:
            try:
                PollLoop(role, keeper, watcher, self.status).run(connect, stop)
            finally:
                role.leave()
        if not stop.is_set():
            self.status.report(None, "the topics have changed")

    def _tell_changes(self, before: Mapping[str, Topic], now: Mapping[str, Topic]) -> None:
        for topic in before:
            name, (old, new) = self.role.cluster.name(topic), (before[topic], now[topic])
            if new.identity != old.identity:
                log.warning("%s was deleted and created again; what had not been read from it is lost", name)
                if topic != self.role.reads:  # its partitions count for themselves
                    self.role.metrics.recoveries.labels("topic_recreated").inc()
            elif new.partitions != old.partitions:
                log.warning(
                    "%s has grown from %d to %d partitions. %s", name, old.partitions, new.partitions, GROWN[topic]
                )
                self.role.metrics.recoveries.labels("partitions_added").inc()
