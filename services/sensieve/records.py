"""What goes into the service and what comes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

MAX_RECORD_BYTES = 16 * 2**20  # compressed, such a record passes Kafka's default limit of 1 MB
MAX_READINGS = 100_000  # in one record
MAX_NESTING = 32
MAX_ID_LENGTH = 256
MAX_CONTEXT_KEYS = 64
MAX_CONTEXT_TEXT = 256
MAX_CHANNELS = 256  # of a machine
LARGEST_VALUE = 1e30  # beyond this a number is a logger's mark for "no value", and its square overflows
MOST_SHOWN = 100  # sensors, machines or profiles with series of their own, in a worker's metrics
INDEX_BITS = 20  # of a position: which reading within its record

Context = dict[str, Any]


class Records(NamedTuple):
    """Consecutive records of one partition. Their keys and times are seldom needed, and are looked up by offset."""

    topic: str
    partition: int
    offsets: Sequence[int]
    values: Sequence[bytes | None]
    key: Callable[[int], bytes | None]
    sent: Callable[[int], int]  # Kafka's timestamp, in milliseconds


@dataclass(frozen=True)
class Batch:
    """Readings as columns, in order of arrival."""

    ids: list[str]
    sensor: NDArray[np.intp]  # index into `ids`
    time: NDArray[np.int64]
    value: NDArray[np.float64]  # NaN where missing
    position: NDArray[np.int64]  # rises through the source, and is the same on every replay
    context: list[Context | None] | None = None  # None when no reading has any
    from_records: bool = False  # positions are an offset and an index within its record

    @property
    def record(self) -> NDArray[np.int64]:
        """Equal for readings that came in one record."""
        return self.position >> INDEX_BITS if self.from_records else self.position

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice) -> "Batch":
        used, sensor = np.unique(self.sensor[part], return_inverse=True)
        context = None if self.context is None else self.context[part]
        ids = [self.ids[i] for i in used.tolist()]
        return Batch(ids, sensor, self.time[part], self.value[part], self.position[part], context, self.from_records)

    def context_at(self, index: int) -> Context | None:
        return None if self.context is None else self.context[index]


class Alert(Struct, kw_only=True):
    """Sent when an incident opens and again when it ends; docs/records.md describes the fields."""

    schema: int = 1
    id: str
    status: Literal["firing", "resolved"] = "firing"
    sensor_id: str | None
    fleet: str
    profile: str | None = None
    kind: str
    severity: Literal["warning", "critical"] = "warning"
    started_at: str
    raised_at: str
    ended_at: str | None = None
    value: float | None = None
    expected: float | None = None
    lower: float | None = None
    upper: float | None = None
    score: float
    detector: str
    reason: str
    share: float | None = None  # of a fleet alert: the sensors affected, and the worst of them
    worst: list[str] | None = None
    channels: list[str] | None = None  # of a machine alert: those that contributed most


class Silence(Struct, kw_only=True, frozen=True):
    """A maintenance window, in event time. One of no length makes its sensors learn afresh at their next reading."""

    id: str
    match: str
    created: int
    start: int
    end: int
    learns: bool = True
    relearns: bool = False
    comment: str = ""


class Rejected(Struct, kw_only=True):
    """A record that could not be read, or not in full."""

    schema: int = 1
    cause: str
    detail: str
    topic: str
    partition: int
    offset: int
    size: int
    preview: str
    key_base64: bytes | None
    value_base64: bytes | None
