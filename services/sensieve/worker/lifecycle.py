"""A worker's life: it runs one poll loop after another, each on the topics as they then are."""

import gc
import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.text import printable
from sensieve.engines.link import Connect
from sensieve.kafka.topic_watcher import TopicWatcher
from sensieve.kafka.types import Topic
from sensieve.runtime.status import Status
from sensieve.runtime.threads import DAEMON_THREADS, Threads
from sensieve.store import first_partition_counts
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.worker.checkpointing.owned_partitions import OwnedPartitions
from sensieve.worker.checkpointing.saver import Saver
from sensieve.worker.poll_loop import RETRY_SECONDS, PollLoop
from sensieve.worker.role import Role
from sensieve.worker.topics import topics_for

RECREATE_SECONDS = 10  # before it creates a missing topic; whoever deleted it may want to, with settings of their own
LONGEST_RETRY_SECONDS = 30

# What the log says when a topic has gained partitions.
EFFECT_OF_GROWTH = {
    "readings": "A sensor that moves to another partition learns afresh there",
    "candidates": "Fleets stay where their state is, so the new ones get none",
    "alerts": "An open incident may be resolved in another partition than it fired in",
    "cleansed": "A sensor's later readings may go to another partition",
    "published": "They are re-keyed like the others",
    "rejected": "They are used from now on",
}

log = logging.getLogger(__name__)


class Worker:
    """A content or a context worker, as its role says."""

    def __init__(self, role: Role[Any], connection: Connection, threads: Threads = DAEMON_THREADS) -> None:
        self.role = role
        self.status = Status(role.metrics, role.clock)
        self._clock = role.clock
        self._connection = connection
        self._threads = threads
        self._checkpoints = Checkpoints(connection, role.name, role.clock)
        self._checkpoints.offsets()  # refuses a later format now, before joining disturbs the group

    def run(self, connect: Connect, stop: threading.Event) -> None:
        """Work until `stop` is set, then checkpoint and leave the group."""
        delay = RETRY_SECONDS
        while not stop.is_set():
            try:
                self.prepare(stop)
            except ServerError as error:
                self.status.report(error)
                stop.wait(RETRY_SECONDS)
                continue
            gc.collect()  # the last loop's state

            began = self._clock.monotonic()
            try:
                self._run_poll_loop(connect, stop)
            except KafkaTrouble as error:
                if stop.is_set():
                    raise
                log.error("%s; starting again from the last checkpoints", printable(str(error)))
                self.role.metrics.recoveries.labels("client_failed").inc()
                self.status.report(error)
                failed_quickly = self._clock.monotonic() - began < LONGEST_RETRY_SECONDS
                delay = min(2 * delay, LONGEST_RETRY_SECONDS) if failed_quickly else RETRY_SECONDS
                stop.wait(delay)

    def prepare(self, stop: threading.Event) -> None:
        """Make sure that the topics exist, and learn how they are now."""
        cluster = self.role.cluster
        before = cluster.topics
        needed = topics_for(self.role.config)
        self._wait_for_topics(needed, stop)
        cluster.prepare(*needed)
        self._log_changes(before, cluster.topics)
        self.role.first_partition_counts = self._agree_on_counts(
            {topic: cluster.partitions(topic) for topic in ("candidates", "readings")}
        )

    @contextmanager
    def poll_loop(self, connect: Connect) -> Iterator[PollLoop]:
        """Join the group with no partition yet, and give the loop. Call `prepare` first."""
        role = self.role
        owned = OwnedPartitions(role, self._checkpoints, self._threads)
        saver = Saver(role, owned, self._checkpoints, self._threads, in_each_round=self._exchange_with_redis)
        watcher = TopicWatcher(role.cluster.another(), role.cluster.topics, role.reads, self._clock, self._threads)
        loop = PollLoop(role, owned, saver, watcher, self.status)
        with closing(watcher):
            try:
                with loop.joined(connect):
                    yield loop
            finally:
                role.stop_side_work()

    def _run_poll_loop(self, connect: Connect, stop: threading.Event) -> None:
        with self.poll_loop(connect) as loop:
            loop.run(stop)
        if not stop.is_set():
            self.status.report(None, "the topics have changed")

    def _wait_for_topics(self, topics: list[str], stop: threading.Event) -> None:
        cluster = self.role.cluster
        deadline = self._clock.monotonic() + RECREATE_SECONDS
        while missing := sorted(set(topics) - cluster.describe(topics).keys()):
            names = ", ".join(map(cluster.name, missing))
            self.status.report(KafkaTrouble(f"{names}: no such topic", fix="it will be created"))
            if self._clock.monotonic() > deadline or stop.wait(RETRY_SECONDS / 4):
                break

    def _exchange_with_redis(self) -> None:
        self._agree_on_counts(self.role.first_partition_counts)  # puts them back if Redis has lost them
        self.role.reload_from_redis()

    def _agree_on_counts(self, counts: Mapping[str, int]) -> dict[str, int]:
        """Offer these counts of partitions, and return the first that any worker has offered.

        Fleets must keep their partitions for as long as one topic of candidates lives, so that goes by its identity.
        Sensors may have moved ever since the very first topic of readings, so that goes by one name for good.
        """
        keys = {"candidates": self.role.cluster.identity("candidates"), "readings": "readings"}
        agreed = first_partition_counts.agree_on(self._connection, {keys[topic]: counts[topic] for topic in keys})
        return {topic: agreed[key] for topic, key in keys.items()}

    def _log_changes(self, before: Mapping[str, Topic], now: Mapping[str, Topic]) -> None:
        for topic, old in before.items():
            new = now[topic]
            name = self.role.cluster.name(topic)
            if new.identity != old.identity:
                log.warning("%s was deleted and created again; what had not been read from it is lost", name)
                if topic != self.role.reads:  # its partitions are counted as they are restored
                    self.role.metrics.recoveries.labels("topic_recreated").inc()
            elif new.partitions != old.partitions:
                effect = EFFECT_OF_GROWTH[topic]
                log.warning("%s has grown from %d to %d partitions. %s", name, old.partitions, new.partitions, effect)
                self.role.metrics.recoveries.labels("partitions_added").inc()
