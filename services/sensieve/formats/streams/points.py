"""What every format's parser gives: things measured at one time, and what is said about them."""

from typing import Any, NamedTuple

from sensieve.formats.wire import Unreadable
from sensieve.records import Records


class Point(NamedTuple):
    tags: dict[str, Any]
    fields: dict[str, Any]  # in a document, all its leaves by their dotted paths
    time: Any = None  # as it was written; None if the format says that it is now
    series: str | None = None  # the format's own name for what was measured; None in a document


class Envelope(NamedTuple):
    """What Kafka knows of a record. It is looked up only where it is needed."""

    records: Records
    offset: int

    @property
    def key(self) -> str | None:
        key = self.records.key(self.offset)
        return key.decode(errors="backslashreplace") if key else None

    @property
    def sent(self) -> int:
        """In microseconds. Unlike the wall clock, it is the same on every replay."""
        milliseconds = self.records.sent(self.offset)
        if milliseconds <= 0:
            raise Unreadable("bad_timestamp", "neither the reading nor its Kafka record has a time")
        return milliseconds * 1000
