"""A worker's life: one session after another, each on the topics as they then are."""

import gc
import logging
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

from sensieve.engines.cluster import Cluster, Topic, topics_for
from sensieve.engines.keeper import RETRY_SECONDS, Keeper
from sensieve.engines.link import Link, Member
from sensieve.engines.roles import Role
from sensieve.engines.session import Session
from sensieve.engines.status import Status
from sensieve.engines.watcher import Watcher
from sensieve.errors import KafkaTrouble, ServerError
from sensieve.store import first_sizes
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.text import printable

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

    def run(self, connect: Callable[[Member], Link], stop: threading.Event) -> None:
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
        cluster, deadline = self.role.cluster, time.monotonic() + RECREATE_SECONDS
        before, needed = cluster.topics, topics_for(self.role.config)
        while missing := sorted(set(needed) - cluster.describe(needed).keys()):
            self.status.report(
                KafkaTrouble(f"{', '.join(map(cluster.name, missing))}: no such topic; it will be created")
            )
            if time.monotonic() > deadline or stop.wait(RETRY_SECONDS / 4):
                break
        cluster.prepare(*needed)
        self._tell_changes(before, cluster.topics)
        first = first_sizes.agree_on(
            self._connection, {key: cluster.partitions(name) for name, key in self._keys.items()}
        )
        self.role.first_sizes = {name: first[key] for name, key in self._keys.items()}

    def _work(self, connect: Callable[[Member], Link], stop: threading.Event) -> None:
        role, cluster = self.role, self.role.cluster
        sizes = {self._keys[name]: size for name, size in role.first_sizes.items()}

        def probe() -> None:
            first_sizes.agree_on(self._connection, sizes)
            role.refresh()

        keeper = Keeper(role, self._checkpoints, probe)
        with closing(Watcher(Cluster(role.config.settings), cluster.topics, role.reads)) as watcher:
            try:
                Session(role, keeper, watcher, self.status).run(connect, stop)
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
