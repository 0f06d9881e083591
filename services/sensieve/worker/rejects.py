"""Records that cannot be used: what goes to the rejected topic, and the alarm when there are suddenly many."""

import logging
import math
from collections import Counter, deque

import msgspec

from sensieve.core.text import printable
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Outgoing
from sensieve.protocol.records import Records, Rejected
from sensieve.runtime.metrics import WorkerMetrics

# In base64 these fit in a record of default size. A longer one is cut, and can be read whole at its origin.
VALUE_BYTES = 700_000
KEY_BYTES = 10_000
PREVIEW_LENGTH = 200

LOUD_SHARE = 0.1
FEWEST_LOUD = 10  # rejects; fewer make no share
WINDOW_SECONDS = 60

log = logging.getLogger(__name__)


class Rejects:
    def __init__(self, cluster: Cluster, topic: str, metrics: WorkerMetrics) -> None:
        """`topic` is a full name or a pattern."""
        self._cluster = cluster
        self._topic = topic
        self._barren: int | None = 0  # good records so far, until one has had a reading
        self._metrics = metrics
        self._records = 0
        self._causes: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._stretches: deque[tuple[float, int, Counter[str]]] = deque()
        self._said = -math.inf

    def reject(self, records: Records, index: int, cause: str, detail: str) -> Outgoing:
        offset = records.offsets[index]
        value = records.values[index]
        key = records.key(offset)
        origin = f"{records.topic}:{records.partition}".encode()
        rejected = Rejected(
            cause=cause,
            detail=detail[: 2 * PREVIEW_LENGTH].encode(errors="replace").decode(),
            topic=records.topic,
            partition=records.partition,
            offset=offset,
            size=len(value or b""),
            preview=(value or b"")[:PREVIEW_LENGTH].decode(errors="replace"),
            key_base64=key and key[:KEY_BYTES],
            value_base64=value and value[:VALUE_BYTES],
        )
        self._metrics.rejected.labels(cause).inc()
        self._causes[cause] += 1
        self._examples[cause] = f"offset {offset} of partition {records.partition}: {rejected.detail}"
        partition = self._cluster.partition_for("rejected", origin)
        return Outgoing(self._cluster.name("rejected"), partition, origin, msgspec.json.encode(rejected))

    def count(self, records: int) -> None:
        """Good and bad."""
        self._records += records

    def note_yield(self, records: int, readings: int) -> None:
        """A mapping that finds nothing rejects nothing either."""
        if self._barren is not None:
            before = self._barren
            self._barren = None if readings else self._barren + records
            if self._barren and before < FEWEST_LOUD <= self._barren:
                log.warning("no record in %s has held a reading so far; sensieve check shows why", self._topic)

    def review(self, now: float) -> None:
        """Every stretch of the last minute counts, so that a long calm cannot dilute a sudden flood."""
        if self._records:
            self._stretches.append((now, self._records, self._causes))
            self._records = 0
            self._causes = Counter()
        while self._stretches and self._stretches[0][0] < now - WINDOW_SECONDS:
            self._stretches.popleft()
        rejects, records = self._worst_stretch()
        self._metrics.note_rejected_share(self._topic, rejects / records)
        if rejects >= LOUD_SHARE * records and now - self._said >= WINDOW_SECONDS:
            self._said = now
            [(cause, _)] = sum((causes for _, _, causes in self._stretches), Counter[str]()).most_common(1)
            log.error(
                "%d of %d recent records in %s were rejected, mostly as %s, such as %s; they are in %s",
                *(
                    rejects,
                    records,
                    self._topic,
                    cause,
                    printable(self._examples[cause]),
                    self._cluster.name("rejected"),
                ),
            )
        elif rejects < LOUD_SHARE * records and self._said > -math.inf:
            self._said = -math.inf
            log.info("few records in %s are rejected now", self._topic)

    def _worst_stretch(self) -> tuple[int, int]:
        counts = [(causes.total(), records) for _, records, causes in self._stretches]
        worst = (0, 1)
        for start in (index for index, (rejects, _) in enumerate(counts) if rejects):
            rejects = records = 0
            for more_rejects, more_records in counts[start:]:
                rejects = rejects + more_rejects
                records = records + more_records
                if rejects >= FEWEST_LOUD and rejects * worst[1] >= worst[0] * records:
                    worst = rejects, records
        return worst
