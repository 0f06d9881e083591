"""Watches Kafka for a worker: whether it answers, whether the topics are the same, and where the input ends."""

import threading
import time
from collections.abc import Mapping
from contextlib import closing
from typing import NamedTuple

from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Topic
from sensieve.runtime.clock import wall_clock

PERIOD_SECONDS = 0.5
SILENT_SECONDS = 5


class EndOffset(NamedTuple):
    offset: int
    asked: int  # wall clock: every record written before then has a lower offset


class CatchUpTracker:
    """A busy partition is never read to its latest end, but its reader does pass an earlier one."""

    def __init__(self) -> None:
        self._target: EndOffset | None = None
        self._announced = 0

    def caught_up(self, offset: int, latest: EndOffset) -> int | None:
        """A wall-clock time before which all has been read, if that is news."""
        target = latest if self._target is None or offset >= latest.offset else self._target
        self._target = latest if offset >= target.offset else target
        if offset < target.offset or target.asked <= self._announced:
            return None
        self._announced = target.asked
        return target.asked


class TopicWatcher:
    """Asks from a thread and a connection of its own, so that a slow broker never holds up a batch."""

    def __init__(self, cluster: Cluster, topics: Mapping[str, Topic], reads: str) -> None:
        self.ends: dict[int, EndOffset] = {}
        self.topics = dict(topics)  # as they are now
        self._cluster = cluster
        self._expected = dict(topics)
        self._reads = reads
        self._answered = time.monotonic()
        self._failure: KafkaTrouble | None = None
        self._crash: Exception | None = None
        self._stop = threading.Event()
        threading.Thread(target=self._run, name="watcher", daemon=True).start()

    @property
    def trouble(self) -> KafkaTrouble | None:
        if self._crash:
            raise self._crash
        if time.monotonic() - self._answered < SILENT_SECONDS:
            return None
        return self._failure or KafkaTrouble(f"Kafka at {','.join(self._cluster.servers)} does not answer")

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        with closing(self._cluster) as cluster:
            while not self._stop.is_set():
                try:
                    self._look(cluster)
                    self._answered = time.monotonic()
                    self._failure = None
                except KafkaTrouble as error:
                    self._failure = error
                except Exception as error:  # or the worker would wait for good, and seem alive
                    self._crash = error
                    return
                self._stop.wait(PERIOD_SECONDS)

    def _look(self, cluster: Cluster) -> None:
        self.topics = cluster.describe(self._expected)
        if self.topics == self._expected:
            asked = wall_clock()
            ends = cluster.ends(self._reads, range(self.topics[self._reads].partitions))
            self.ends = {partition: EndOffset(offset, asked) for partition, offset in ends.items()}
