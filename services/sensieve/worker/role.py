"""What a worker does with its records: decode, call its stage, count, and address the results."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import ClassVar, Generic

from sensieve.config import Config
from sensieve.core.state.fields import Fields
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import POLL_SECONDS, Outgoing
from sensieve.protocol.records import Records
from sensieve.runtime.metrics import WorkerMetrics
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained
from sensieve.worker.partition import Partition, State
from sensieve.worker.rejects import Rejects


class Role(ABC, Generic[State]):
    """A method that raises ServerError has changed nothing, and is called again."""

    name: ClassVar[str]
    reads: ClassVar[str]
    writes: ClassVar[str]
    gather_seconds: ClassVar[float] = POLL_SECONDS

    def __init__(self, config: Config, cluster: Cluster, connection: Connection, metrics: WorkerMetrics) -> None:
        self.config = config
        self.cluster = cluster
        self.metrics = metrics
        self.rejects = Rejects(cluster, cluster.name(self.reads), metrics)
        self.first_sizes: Mapping[str, int] = {}  # by topic; the worker sets them
        self._trained = Trained(connection)

    @abstractmethod
    def open(self, partition: int, fields: Fields) -> State:
        """Called from another thread."""

    @abstractmethod
    def process(self, partition: Partition[State], records: Records) -> list[Outgoing]: ...

    @abstractmethod
    def measure(self, states: Collection[State]) -> None:
        """Set the gauges."""

    def refresh(self) -> None:
        """Once a second, in another thread: read what operators may have changed in Redis."""

    def resume(self, state: State) -> None:
        """After `open`, in its thread: look at what has happened since the checkpoint."""

    def inherit(self, heir: Partition[State], fields: Fields) -> None:
        """Wind up the state of a partition that no longer exists. Called from another thread."""

    def go_back(self, state: State, reached: int) -> None:
        """A state that is now lost had been taken as far as this offset; 0 if that no longer means anything."""

    def batch_end(self, state: State) -> int:
        """An offset that no batch may span, or 0."""
        return 0

    def deliver(self, partition: Partition[State]) -> None:
        """Write and confirm the outputs that do not go through the engine."""

    def idle(self, caught_up: Mapping[Partition[State], int]) -> list[Outgoing]:
        """What to send when these partitions have been read to their ends as of these wall-clock times."""
        return []

    def follow(self, partitions: frozenset[int]) -> None:
        """Twice a second while the worker is in its group: start and stop the work that goes with these."""

    def leave(self) -> None:
        """Stop all such work."""

    @property
    def hindrance(self) -> str | None:
        """Why that work stands still, if it does."""
        return None

    def partition_of(self, fleet: str) -> int:
        """Partitions that were added later are left out, since a fleet's state cannot follow it."""
        return self.cluster.partition_for(
            "candidates", fleet.encode(), min(self.first_sizes["candidates"], self.cluster.partitions("candidates"))
        )
