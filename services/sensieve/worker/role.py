"""The interface between the poll loop and a stage. The two roles are `content_role` and `context_role`."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import ClassVar, Generic

from sensieve.config import Config
from sensieve.core.state.fields import Fields
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import POLL_SECONDS, Outgoing
from sensieve.protocol.records import Records
from sensieve.runtime.clock import Clock
from sensieve.runtime.metrics import WorkerMetrics
from sensieve.store.connection import Connection
from sensieve.store.trained import Trained
from sensieve.worker.partition import Partition, State
from sensieve.worker.rejects import Rejects


class Role(ABC, Generic[State]):
    """What a worker does with its records: decode them, call its stage, count, and address the results.

    Methods are called from the poll loop's thread, unless they say otherwise.
    A method that raises ServerError must have changed nothing, and is called again when the server is back.
    """

    name: ClassVar[str]  # of the stage, of its consumer group, and of its checkpoints
    reads: ClassVar[str]  # a topic's short name
    writes: ClassVar[str]
    gather_seconds: ClassVar[float] = POLL_SECONDS  # how long records may wait for others to share their batch

    def __init__(
        self, config: Config, cluster: Cluster, connection: Connection, metrics: WorkerMetrics, clock: Clock
    ) -> None:
        self.config = config
        self.cluster = cluster
        self.metrics = metrics
        self.clock = clock
        self.rejects = Rejects(cluster, cluster.name(self.reads), metrics)
        self.first_partition_counts: Mapping[str, int] = {}  # by topic; the worker sets them before it joins
        self._trained = Trained(connection)

    def label(self, partition: int) -> str:
        """Return how the log names a partition."""
        return f"partition {partition} of {self.cluster.name(self.reads)}"

    def partition_of(self, fleet: str) -> int:
        """Return a fleet's partition of the candidates topic.

        Partitions that were added later are left out, since a fleet's state cannot follow it.
        """
        among = min(self.first_partition_counts["candidates"], self.cluster.partitions("candidates"))
        return self.cluster.partition_for("candidates", fleet.encode(), among)

    # Taking over a partition. These are called from a restore's thread.

    @abstractmethod
    def open_state(self, partition: int, fields: Fields) -> State:
        """Return the state that a checkpoint has. A new partition has no fields."""

    def read_back(self, state: State) -> None:
        """Look at what the former owner has sent since its last checkpoint."""

    def wind_up(self, fields: Fields, successor: Partition[State]) -> None:
        """Deal with the last checkpoint of a partition that the topic has lost."""

    def note_lost_progress(self, state: State, reached: int) -> None:
        """A state that is now lost had been taken as far as this offset. With 0, earlier offsets mean nothing."""

    # Records.

    def batch_boundary(self, state: State) -> int:
        """Return an offset at which a batch must be cut in two, or 0."""
        return 0

    @abstractmethod
    def process(self, partition: Partition[State], records: Records) -> list[Outgoing]:
        """Judge the records, and return what the engine should send. Alerts are not among that: they are queued."""

    def send_alerts(self, partition: Partition[State]) -> None:
        """Write the queued alerts, and return when Kafka has them. It follows `process`, and precedes a checkpoint."""

    def on_caught_up(self, caught_up: Mapping[Partition[State], int]) -> list[Outgoing]:
        """Return what to send now that each of these partitions has been read up to this wall-clock time."""
        return []

    # Besides the records.

    @abstractmethod
    def update_gauges(self, states: Collection[State]) -> None:
        """Set the gauges from the states of all the worker's partitions. It is called twice a second."""

    def reload_from_redis(self) -> None:
        """Read what operators may have changed there. It is called once a second, from the saver's thread."""

    def run_side_work(self, partitions: frozenset[int]) -> None:
        """Start and stop the threads that go with owning these partitions. It is called twice a second."""

    def stop_side_work(self) -> None:
        """Stop all such threads, as the worker leaves its group."""

    @property
    def side_work_trouble(self) -> str | None:
        """Why those threads stand still, or None."""
        return None
