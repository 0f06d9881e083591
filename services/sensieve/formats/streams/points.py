"""What the parser of a format takes and gives. decoders.py says how to add a format."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from sensieve.core.times import MILLISECOND
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import Records

KEYS_SHOWN = 8  # in a message about a point


class Point(NamedTuple):
    """Some things that were measured at one time, and what the record says about them. mapping.py makes readings of it.

    There are two sorts. If the format says what was measured and when, the point has a `series`. By default, each
    of its fields that is a number is then a reading of the sensor SERIES/FIELD, or of the sensor SERIES if the field is
    called "value". Its tags become the readings' context, but for those that start with "@", which only a source's
    mapping can ask for.

    If the format has no fixed shape, the point is a *document*: it has only `fields`, with all its leaves by their
    dotted paths. The sensor and the time are then looked for among those.
    """

    tags: dict[str, Any]
    fields: dict[str, Any]
    time: Any = None  # as it was written: a datetime, text or Unix time in any unit; None for Kafka's timestamp
    series: str | None = None  # the format's own name for what was measured; None in a document
    inherited: int = 0  # if it is an item of an array: how many of its first fields stand around that array

    def describe(self) -> str:
        """Say which keys it has, for a message about one that it lacks.

        >>> Point({"site": "north"}, {"flow": 4.2}).describe()
        'the record has site, flow'
        """
        keys = [*self.tags, *self.fields]
        shown = ", ".join(key[:40] for key in keys[:KEYS_SHOWN]) or "nothing"
        if len(keys) > KEYS_SHOWN:
            return f"the record has {shown} and more"
        return f"the record has {shown}"


class Envelope(NamedTuple):
    """What Kafka knows of a record besides its value. It is looked up only where it is needed."""

    records: Records
    offset: int

    @property
    def key(self) -> str | None:
        key = self.records.key(self.offset)
        if not key:
            return None
        return key.decode(errors="backslashreplace")

    @property
    def sent(self) -> int:
        """Kafka's timestamp, in microseconds. Unlike the wall clock, it is the same on every replay."""
        milliseconds = self.records.sent(self.offset)
        if milliseconds <= 0:
            raise Unreadable("bad_timestamp", "neither the reading nor its Kafka record has a time")
        return milliseconds * MILLISECOND


class Parser(Protocol):
    """Reads one format. It is usually a generator function."""

    def __call__(self, data: bytes, envelope: Envelope, /) -> Iterable[Point | Unreadable]:
        """Yield the points in one record's value, in order. The decoder calls this for each record.

        `data` is not empty and not over MAX_RECORD_BYTES, but may be any bytes at all.

        - If one item of the record is bad, *yield* an Unreadable in its place. The other items are still read.
        - If the whole record is bad, *raise* Unreadable. The points that were already yielded are dropped too.
        - If a server that it needs is away, raise ServerError. The worker then waits, and rejects nothing.
        - Any other exception stops the worker, and again at every restart. So no bytes may cause one.

        The same record must always give the same points, since records are read again after a crash. For "now", use
        `envelope.sent`. Ids, times, contexts and the number of readings are checked later, so a parser need not.
        """
