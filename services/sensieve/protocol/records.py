"""What goes into the service and what comes out of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

# A reading's position is its record's offset, followed by this many bits for its index within that record.
INDEX_BITS = 20

# What a reading says besides its value: text is its sensor's attributes, and numbers are covariates.
Context = dict[str, Any]


class Records(NamedTuple):
    """Consecutive Kafka records of one partition, not yet decoded.

    Their keys and times are seldom needed, so those are functions of an offset.
    """

    topic: str
    partition: int
    offsets: Sequence[int]
    values: Sequence[bytes | None]
    key: Callable[[int], bytes | None]
    sent: Callable[[int], int]  # Kafka's timestamp, in milliseconds


@dataclass(frozen=True)
class Batch:
    """Readings as columns, in order of arrival. Every decoder gives one, and the content stage takes one."""

    ids: list[str]
    sensor: NDArray[np.intp]  # for each reading, an index into `ids`
    time: NDArray[np.int64]
    value: NDArray[np.float64]  # NaN where it is missing
    position: NDArray[np.int64]  # rises through the topic or file, and is the same on every replay
    context: list[Context | None] | None = None  # None when no reading has any
    from_records: bool = False  # whether positions are an offset and an index; see INDEX_BITS

    @property
    def record(self) -> NDArray[np.int64]:
        """A number for each reading, which is equal for those that came in one record."""
        if self.from_records:
            return self.position >> INDEX_BITS
        return self.position

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, part: slice) -> "Batch":
        """Return these readings as a batch that has only their own ids."""
        used, sensor = np.unique(self.sensor[part], return_inverse=True)
        context = None if self.context is None else self.context[part]
        ids = [self.ids[i] for i in used.tolist()]
        return Batch(ids, sensor, self.time[part], self.value[part], self.position[part], context, self.from_records)

    def context_at(self, index: int) -> Context | None:
        return None if self.context is None else self.context[index]


class Alert(Struct, kw_only=True):
    """A message about an incident: one is sent when it opens, and another with the same `id` when it ends.

    docs/reference/records.md describes the fields.
    """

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
    share: float | None = None  # of a fleet alert: the share of sensors that are affected
    worst: list[str] | None = None  # of a fleet alert: the sensors with the highest scores
    channels: list[str] | None = None  # of a machine alert: those that contributed most


class MaintenanceWindow(Struct, kw_only=True, frozen=True):
    """A span of event time in which some sensors raise no alert. The command `sensieve silence` makes them.

    A window of no length only makes its sensors learn afresh at their next reading.
    """

    id: str
    match: str  # a sensor id, or a glob
    created: int
    start: int
    end: int
    learns: bool = True  # whether readings inside the window are learned
    relearns: bool = False  # whether its sensors start afresh when it ends
    comment: str = ""


class Rejected(Struct, kw_only=True):
    """A record that could not be read, or not in full, as it goes to the rejected topic."""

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
