"""What every format's parser gives: things measured at one time, and what is said about them."""

from typing import Any, NamedTuple

from sensieve.formats.streams.own_json import Unreadable
from sensieve.protocol.records import Records

KEYS_SHOWN = 8


class Point(NamedTuple):
    tags: dict[str, Any]
    fields: dict[str, Any]  # in a document, all its leaves by their dotted paths
    time: Any = None  # as it was written; None if the format says that it is now
    series: str | None = None  # the format's own name for what was measured; None in a document
    inherited: int = 0  # so many of the first fields stand around the array that it is an item of

    def describe(self) -> str:
        keys = [key[:40] for key in (*self.tags, *self.fields)[: KEYS_SHOWN + 1]]
        return f"the record has {', '.join(keys[:KEYS_SHOWN]) or 'nothing'}{' and more' * (len(keys) > KEYS_SHOWN)}"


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
