"""Watches Kafka for a worker: whether it answers, whether the topics are the same, and where the input ends."""

import threading
from collections.abc import Mapping
from typing import NamedTuple

from sensieve.core.errors import KafkaTrouble
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Topic
from sensieve.runtime.clock import SYSTEM_CLOCK, Clock
from sensieve.runtime.threads import DAEMON_THREADS, Threads

PERIOD_SECONDS = 0.5
UNANSWERED_SECONDS = 5  # after which Kafka counts as away


class EndOffset(NamedTuple):
    """Where a partition ended when Kafka was asked."""

    offset: int
    asked: int  # on the wall clock; every record that was written before then has a lower offset


class CatchUpTracker:
    """Tells up to which wall-clock time a partition has been read.

    A busy partition is never read to its latest end, but its reader does pass an earlier one:

    >>> tracker = CatchUpTracker()
    >>> tracker.caught_up(offset=5, latest=EndOffset(10, asked=100)) is None
    True
    >>> tracker.caught_up(offset=12, latest=EndOffset(20, asked=200))
    100
    """

    def __init__(self) -> None:
        self._target: EndOffset | None = None  # the end that the reader is heading for
        self._announced = 0

    def caught_up(self, offset: int, latest: EndOffset) -> int | None:
        """Return a time before which all has been read, or None if there is no later one than last time."""
        if self._target is None or offset >= latest.offset:
            self._target = latest
        if offset < self._target.offset:
            return None
        passed = self._target
        self._target = latest
        if passed.asked <= self._announced:
            return None
        self._announced = passed.asked
        return passed.asked


class TopicWatcher:
    """Asks Kafka twice a second from a thread of its own, so that a slow broker never delays a batch."""

    def __init__(
        self,
        cluster: Cluster,
        topics: Mapping[str, Topic],
        reads: str,
        clock: Clock = SYSTEM_CLOCK,
        threads: Threads = DAEMON_THREADS,
    ) -> None:
        """`cluster` is for the watcher alone, which closes it. `topics` are as expected, and one is being read."""
        self.ends: dict[int, EndOffset] = {}  # of the topic that is read
        self.topics = dict(topics)  # as they are now
        self._cluster = cluster
        self._expected = dict(topics)
        self._reads = reads
        self._clock = clock
        self._answered_at = clock.monotonic()
        self._failure: KafkaTrouble | None = None
        self._stop = threading.Event()
        self._job = threads.repeat("watcher", self._look, PERIOD_SECONDS, self._stop)
        self._job.add_done_callback(lambda _: cluster.close())

    @property
    def trouble(self) -> KafkaTrouble | None:
        """Why Kafka counts as away, or None. If the watcher itself has crashed, this raises its exception."""
        if self._job.done():
            self._job.result()  # or the worker would wait for good, and seem alive
        if self._clock.monotonic() - self._answered_at < UNANSWERED_SECONDS:
            return None
        return self._failure or KafkaTrouble(f"Kafka at {','.join(self._cluster.servers)} does not answer")

    def close(self) -> None:
        self._stop.set()

    def _look(self) -> None:
        try:
            self.topics = self._cluster.describe(self._expected)
            if self.topics == self._expected:
                asked = self._clock.wall()
                ends = self._cluster.ends(self._reads, range(self.topics[self._reads].partitions))
                self.ends = {partition: EndOffset(offset, asked) for partition, offset in ends.items()}
        except KafkaTrouble as error:
            self._failure = error
        else:
            self._answered_at = self._clock.monotonic()
            self._failure = None
