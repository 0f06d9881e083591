"""Watches where each partition of a topic ends, for the lag and to know when a worker has caught up."""

import threading
from contextlib import closing, suppress
from typing import NamedTuple

from kafka import TopicPartition

from sensieve.engines.clock import wall_clock
from sensieve.engines.cluster import Cluster
from sensieve.errors import SensieveError

PERIOD_SECONDS = 0.5


class End(NamedTuple):
    offset: int
    asked: int  # wall clock: every record written before then has a lower offset


class EndWatcher:
    """Asks from a thread of its own, so that a slow broker never holds up a batch."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self.ends: dict[int, End] = {}
        self._cluster = cluster
        self._partitions = [TopicPartition(cluster.name(topic), number) for number in range(cluster.partitions(topic))]
        self._stop = threading.Event()
        threading.Thread(target=self._run, name="ends", daemon=True).start()

    def close(self) -> None:
        self._stop.set()

    def _run(self) -> None:
        while not self._stop.is_set():
            # While the broker is away the ends grow stale, so nobody is taken to have caught up.
            with suppress(SensieveError), self._cluster.explained(), closing(self._cluster.consumer()) as consumer:
                while not self._stop.is_set():
                    asked = wall_clock()
                    offsets = consumer.end_offsets(self._partitions)
                    self.ends = {partition.partition: End(offset, asked) for partition, offset in offsets.items()}
                    self._stop.wait(PERIOD_SECONDS)
            self._stop.wait(PERIOD_SECONDS)
