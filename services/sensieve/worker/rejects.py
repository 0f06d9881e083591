"""Records that cannot be used: what goes to the rejected topic, and the alarm when there are suddenly many."""

import logging
import math
from collections import Counter, deque
from typing import NamedTuple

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
DETAIL_LENGTH = 400

ALARM_SHARE = 0.1
FEWEST_FOR_ALARM = 10  # rejects; fewer make no share
MEMORY_SECONDS = 60

log = logging.getLogger(__name__)


class _Interval(NamedTuple):
    """What was read between two reviews."""

    ended: float
    records: int
    causes: Counter[str]  # of the rejects among them


class _Share(NamedTuple):
    rejects: int
    records: int


class Rejects:
    """The rejects of one topic, or of one source's topics."""

    def __init__(self, cluster: Cluster, topic: str, metrics: WorkerMetrics) -> None:
        """`topic` is a full name or a pattern."""
        self._cluster = cluster
        self._topic = topic
        self._metrics = metrics
        self._records_without_readings: int | None = 0  # None once a record has had one
        self._records = 0  # since the last review
        self._causes: Counter[str] = Counter()  # since the last review
        self._examples: dict[str, str] = {}  # the latest of each cause
        self._intervals: deque[_Interval] = deque()
        self._alarmed_at = -math.inf

    def reject(self, records: Records, index: int, cause: str, detail: str) -> Outgoing:
        """Count one of these records as rejected, and return what to send to the rejected topic."""
        offset = records.offsets[index]
        value = records.values[index]
        key = records.key(offset)
        rejected = Rejected(
            cause=cause,
            detail=detail[:DETAIL_LENGTH].encode(errors="replace").decode(),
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
        origin = f"{records.topic}:{records.partition}".encode()
        partition = self._cluster.partition_for("rejected", origin)
        return Outgoing(self._cluster.name("rejected"), partition, origin, msgspec.json.encode(rejected))

    def count(self, records: int) -> None:
        """Note that this many records were read, good and bad."""
        self._records += records

    def note_yield(self, records: int, readings: int) -> None:
        """Warn once if the first good records have no readings. A mapping that finds nothing rejects nothing."""
        if readings:
            self._records_without_readings = None
        if self._records_without_readings is None:
            return
        before = self._records_without_readings
        self._records_without_readings += records
        if before < FEWEST_FOR_ALARM <= self._records_without_readings:
            log.warning("no record in %s has held a reading so far; sensieve check shows why", self._topic)

    def review(self, now: float) -> None:
        """Set the gauge of the share of rejects, and log an error once a minute while it is high."""
        if self._records:
            self._intervals.append(_Interval(now, self._records, self._causes))
            self._records = 0
            self._causes = Counter()
        while self._intervals and self._intervals[0].ended < now - MEMORY_SECONDS:
            self._intervals.popleft()

        worst = self._worst_share()
        self._metrics.note_rejected_share(self._topic, worst.rejects / worst.records)
        is_high = worst.rejects >= ALARM_SHARE * worst.records
        if is_high and now - self._alarmed_at >= MEMORY_SECONDS:
            self._alarmed_at = now
            self._log_alarm(worst)
        elif not is_high and self._alarmed_at > -math.inf:
            self._alarmed_at = -math.inf
            log.info("few records in %s are rejected now", self._topic)

    def _worst_share(self) -> _Share:
        """Look at every run of intervals, so that a long calm cannot dilute a sudden flood."""
        shares = [_Share(each.causes.total(), each.records) for each in self._intervals]
        worst = _Share(0, 1)
        for start, first in enumerate(shares):
            if not first.rejects:
                continue
            rejects = 0
            records = 0
            for share in shares[start:]:
                rejects += share.rejects
                records += share.records
                if rejects >= FEWEST_FOR_ALARM and rejects * worst.records >= worst.rejects * records:
                    worst = _Share(rejects, records)
        return worst

    def _log_alarm(self, worst: _Share) -> None:
        causes: Counter[str] = Counter()
        for interval in self._intervals:
            causes += interval.causes
        [(cause, _)] = causes.most_common(1)
        log.error(
            "%d of %d recent records in %s were rejected, mostly as %s, such as %s; they are in %s",
            worst.rejects,
            worst.records,
            self._topic,
            cause,
            printable(self._examples[cause]),
            self._cluster.name("rejected"),
        )
