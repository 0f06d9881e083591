"""The one door by which alerts leave a worker: `AlertWriter.add`, and then `AlertWriter.flush`.

The topic gets each alert once, whoever else has owned the partition. Say a worker writes an alert, and dies before
its next checkpoint. That checkpoint would have said how far the alert topic went, but the last one says less. So the
next owner *reads back* what lies beyond it. When its replay comes to the same alert, it leaves that out.

A former owner that is still writing collides with the new one in `SequencedLog.append`, and is read back likewise.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import msgspec
from msgspec import field, msgpack, structs

from sensieve.alerts.incidents import abandoned
from sensieve.core.errors import KafkaTrouble
from sensieve.core.state.fields import StoredStruct
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.sequenced_topic import SEQUENCES, Entry, OutOfTurn, ProducerId, SequencedLog
from sensieve.protocol.records import Alert
from sensieve.runtime.clock import SYSTEM_CLOCK, Clock
from sensieve.runtime.metrics import ContextMetrics

HEADER = "sensieve-writer"  # on each alert; see _Signature
MOST_AT_ONCE = 1000
REPLICATION_SECONDS = 60  # twice the time after which Kafka gives up on a replica
READ_BACK_SECONDS = 300  # between routine ones, so that a recovery has little of other partitions' alerts to read


class _Place(NamedTuple):
    """Where we are in one partition of the alert topic."""

    offset: int  # all before it is known
    sequence: int  # the number of our next alert there


_START = _Place(0, 0)


class _MessageId(NamedTuple):
    """Each incident has two messages."""

    incident: str
    status: str


class _Signature(NamedTuple):
    """Who wrote an alert. The header has these three numbers, with colons between them."""

    partition: int  # of the candidates topic
    producer_id: int
    sequence: int


class _Stored(StoredStruct):
    topic: str  # the alert topic's identity
    producer: ProducerId
    places: dict[int, _Place] = field(default_factory=dict)  # the checkpoint's state has caused all alerts before them
    # After Redis has lost a state, the candidates before this offset are judged a second time.
    rejudge_until: int = field(default=0, name="judged")
    # The incidents that this second pass has opened. Only those that are still open at its end are sent.
    postponed: dict[str, Alert] = field(default_factory=dict, name="held")
    closed: set[str] = field(default_factory=set)  # incidents that are open in the state, but resolved in the topic


class AlertWriter:
    """Writes the alerts of one partition of the candidates topic. Call `read_back` before anything else."""

    def __init__(
        self,
        cluster: Cluster,
        topic: SequencedLog,
        metrics: ContextMetrics,
        partition: int,
        owns: Callable[[str], bool],
        stored: bytes | None,
        *,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        """`owns` tells whether a fleet belongs to this partition. `stored` is what `snapshot` gave."""
        self._cluster = cluster
        self._topic = topic
        self._metrics = metrics
        self._partition = partition
        self._owns = owns
        self._clock = clock

        last = msgpack.decode(stored, type=_Stored) if stored else None
        if last is None or last.topic != cluster.identity("alerts"):
            last = _Stored(cluster.identity("alerts"), topic.new_producer())
        self._stored = last
        self._places = dict(last.places)  # ahead of the stored ones during a replay

        # Messages that are in the topic or on their way to it. Our own firing ones are kept whole, to resolve them.
        self._known: dict[_MessageId, Alert | None] = {}
        self._unsent: dict[int, list[Alert]] = defaultdict(list)  # by partition of the alert topic
        self._replay_end: int | None = None  # during a replay: no later candidate can have caused what was read back
        self._read_back_at = -math.inf
        self._refused_at: float | None = None

    def add(self, alerts: Iterable[Alert], offset: int) -> None:
        """Queue those of these alerts that the topic does not have. They come from candidates before `offset`."""
        stored = self._stored
        for alert in alerts:
            if _id_of(alert) in self._known or alert.id in stored.closed:
                stored.closed.discard(alert.id)
                self._metrics.replayed.inc()
            elif offset <= stored.rejudge_until and alert.status == "firing":
                stored.postponed[alert.id] = alert
            elif alert.id in stored.postponed:  # it ends before anyone was told of it
                del stored.postponed[alert.id]
            else:
                self._queue(alert)

        if 0 < stored.rejudge_until <= offset:
            for alert in stored.postponed.values():
                self._queue(alert)
            stored.rejudge_until = 0
            stored.postponed = {}

    def flush(self) -> None:
        """Return when Kafka has all that is queued. After KafkaTrouble it can be called again."""
        if self._clock.monotonic() - self._read_back_at > READ_BACK_SECONDS:
            self.read_back()
        for partition, alerts in self._unsent.items():
            while alerts:
                try:
                    self._write(partition, alerts)
                except KafkaTrouble:
                    self._read_back_at = -math.inf  # the batch may have arrived all the same
                    raise

    def snapshot(self) -> bytes:
        """Return what a checkpoint must keep. It is right only after `flush`."""
        if self._replay_end is not None:  # a successor must read back the same alerts again
            return msgpack.encode(self._stored)
        return msgpack.encode(structs.replace(self._stored, places=self._places))

    # A replay.

    def read_back(self) -> None:
        """Learn what others have written for this partition. Nothing changes unless all of it succeeds."""
        ends = self._cluster.ends("alerts", range(self._cluster.partitions("alerts")))
        unread = {number: range(self._places.get(number, _START).offset, end) for number, end in ends.items()}
        sequences = {number: self._places.get(number, _START).sequence for number in ends}
        found: dict[_MessageId, Alert | None] = {}
        for partition, _, entry in self._topic.read(unread):
            signature = _signature_of(entry)
            if signature and signature.producer_id == self._stored.producer.id:
                sequences[partition] = (signature.sequence + 1) % SEQUENCES
            if alert := _alert_in(entry):
                is_ours = signature.partition == self._partition if signature else self._owns(alert.fleet)
                if is_ours or self._owns(alert.fleet):
                    found[_id_of(alert)] = alert if is_ours and alert.status == "firing" else None
        replay_end = self._cluster.ends("candidates", [self._partition])[self._partition]

        if self._replay_end is None:  # the state has caused all up to here, so the next checkpoint may say so
            self._stored.places = dict(self._places)
        self._replay_end = replay_end
        self._places |= {number: _Place(end, sequences[number]) for number, end in ends.items()}
        self._read_back_at = self._clock.monotonic()
        self._known |= found
        for alerts in self._unsent.values():
            alerts[:] = [alert for alert in alerts if _id_of(alert) not in found]
            self._known |= {_id_of(alert): None for alert in alerts if alert.status == "resolved"}

    def replay_has_ended(self, offset: int) -> bool:
        """Return whether a replay is over once the candidates before `offset` are judged. Then call `end_replay`."""
        return self._replay_end is not None and offset >= self._replay_end

    def end_replay(self, firing: Iterable[Alert]) -> None:
        """Resolve each incident that was read back, but is not among those that are `firing` now.

        A replay goes otherwise than the first time after a change of configuration, or after a lost state.
        """
        still_open = {alert.id for alert in firing}
        for message, alert in list(self._known.items()):
            is_resolved = _MessageId(message.incident, "resolved") in self._known
            if alert and message.incident not in still_open and not is_resolved:
                self._queue(abandoned(alert, "the worker no longer knows this incident"))
        self._stored.closed |= {message.incident for message in self._known if message.status == "resolved"}
        self._stored.closed &= still_open
        self._known = {}
        self._replay_end = None

    @property
    def rejudge_until(self) -> int:
        """The offset that a lost state had reached, or 0.

        With less history, the candidates before it may now give other alerts than they did. Those are old news,
        unless they are still firing when the offset is reached.
        """
        return self._stored.rejudge_until

    @rejudge_until.setter
    def rejudge_until(self, offset: int) -> None:
        self._stored.rejudge_until = offset

    # Writing.

    def _queue(self, alert: Alert) -> None:
        self._unsent[self._cluster.partition_for("alerts", _key(alert))].append(alert)
        if self._replay_end is not None and alert.status == "resolved":
            self._known[_id_of(alert)] = None

    def _write(self, partition: int, alerts: list[Alert]) -> None:
        """Try to write one batch from the front of `alerts`. Those that the topic then has are removed from it."""
        producer = self._stored.producer
        sequence = self._places.get(partition, _START).sequence
        entries = []
        for number, alert in enumerate(alerts[:MOST_AT_ONCE], sequence):
            header = b"%d:%d:%d" % _Signature(self._partition, producer.id, number)
            entries.append(Entry(_key(alert), msgspec.json.encode(alert), [(HEADER, header)]))

        try:
            offsets = self._topic.append(partition, producer, sequence, entries)
        except OutOfTurn:
            self.read_back()
            if self._places.get(partition, _START).sequence == sequence:
                self._become_new_producer(partition)
            return

        self._refused_at = None
        self._places[partition] = _Place(offsets.stop, (sequence + len(offsets)) % SEQUENCES)
        for alert in alerts[: len(offsets)]:
            self._metrics.alerts.labels(alert.status).inc()
        del alerts[: len(offsets)]

    def _become_new_producer(self, partition: int) -> None:
        """Kafka refuses our number, yet shows no batch that took it. That is still being replicated, or is gone."""
        now = self._clock.monotonic()
        self._refused_at = self._refused_at or now
        may_be_replicating = now - self._refused_at < REPLICATION_SECONDS
        if may_be_replicating and self._topic.remembers(partition, self._stored.producer):
            raise KafkaTrouble(f"partition {partition} of {self._cluster.name('alerts')} is waiting for its replicas")
        self._stored.producer = self._topic.new_producer()
        self._refused_at = None
        for places in self._places, self._stored.places:
            places |= {number: _Place(place.offset, sequence=0) for number, place in places.items()}


def _id_of(alert: Alert) -> _MessageId:
    return _MessageId(alert.id, alert.status)


def _key(alert: Alert) -> bytes:
    return (alert.sensor_id or alert.fleet).encode()


def _alert_in(entry: Entry) -> Alert | None:
    """Others may write to the topic too, so a record need not be an alert."""
    try:
        return msgspec.json.decode(entry.value or b"", type=Alert)
    except (msgspec.MsgspecError, ValueError):
        return None


def _signature_of(entry: Entry) -> _Signature | None:
    parts = (dict(entry.headers).get(HEADER) or b"").split(b":")
    if len(parts) != len(_Signature._fields) or not all(part.isdigit() for part in parts):
        return None
    return _Signature(*map(int, parts))
