"""Decodes Sensieve's own JSON a column at a time. Nearly every reading of a running service passes through here.

The results are those of `own_json.decode`, and a test compares the two. This file handles only the *usual* record:
a short one, whose readings each have a valid id, one `value`, a valid context or none, and Unix time or a time with
a zone. A record that is unusual in any way, good or bad, is decoded again by `own_json.decode`.

The loops are in `map`, comprehensions and numpy. One more Python call for each record would show in a worker's rate.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.limits import MAX_ID_LENGTH, MAX_NESTING
from sensieve.core.times import EARLIEST, LATEST
from sensieve.formats.streams import own_json
from sensieve.formats.streams.checks import check_context
from sensieve.formats.streams.columns import Decoded
from sensieve.formats.streams.json_parsing import nests_too_deeply
from sensieve.formats.streams.problems import Unreadable
from sensieve.formats.streams.usual_times import parse_usual_times
from sensieve.protocol.records import INDEX_BITS, Batch, Context, Records

LONGEST_USUAL_RECORD = 2**20  # bytes; so short a record is within every limit on its size
DEEPEST_USUAL_CONTEXT = MAX_NESTING - 2  # it lies in a reading, and that may lie in an array
MOST_CACHED_CONTEXTS = 2**14
LONGEST_CACHED_CONTEXT = 512  # bytes

_NO_CONTEXT = Raw(b"null")
_UNUSUAL_CONTEXT: Any = object()  # stands for a context that is left to `own_json.decode`


class _Reading(Struct, gc=False):
    """A usual reading. Its time and its context stay text, so that equal ones need to be parsed only once."""

    sensor_id: Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
    timestamp: str | int | float
    value: float | None
    values: None = None  # a reading that has some is unusual
    context: Raw = _NO_CONTEXT


class _StrictReading(_Reading, forbid_unknown_fields=True):
    """A reading with no other keys. Only its context can be nested, so its record's depth needs no check."""


# It takes the place of a whole record that cannot be decoded here. Its time is not valid, which marks that as unusual.
_PLACEHOLDER = _Reading(sensor_id="", timestamp="", value=None)

_decode_record = msgspec.json.Decoder(_Reading | list[_Reading]).decode
_decode_strict_record = msgspec.json.Decoder(_StrictReading | list[_StrictReading]).decode
_decode_context = msgspec.json.Decoder(dict[str, Any] | None).decode


class _Parsed(NamedTuple):
    """The readings of some records, in order, and where each comes from."""

    readings: list[_Reading]
    record: Array  # the index of its record among those given
    index_in_record: Array


class _ContextCache(dict[bytes, Context | None]):
    """Gives the checked context for a JSON text, or _UNUSUAL_CONTEXT. Readings share these: never change one."""

    has_given_unusual = False  # until its user resets this; it saves looking through every batch

    def __missing__(self, text: bytes) -> Context | None:
        if len(self) >= MOST_CACHED_CONTEXTS:
            self.clear()

        context: Context | None = _UNUSUAL_CONTEXT
        if text.count(b"{") + text.count(b"[") <= DEEPEST_USUAL_CONTEXT:
            try:
                context = _decode_context(text) or None
                check_context(context)
            except (msgspec.MsgspecError, ValueError, RecursionError, Unreadable):
                context = _UNUSUAL_CONTEXT

        if context is _UNUSUAL_CONTEXT:
            self.has_given_unusual = True
        elif len(text) <= LONGEST_CACHED_CONTEXT:
            self[text] = context
        return context


class Decoder:
    """The decoder of Sensieve's own JSON. It keeps the contexts that it has seen, which changes no result."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._contexts = _ContextCache()

    def __call__(self, records: Records) -> Decoded:
        """Return what `own_json.decode` would."""
        parsed = _parse_records(records.values)
        readings = parsed.readings

        ids = [reading.sensor_id for reading in readings]
        time = parse_usual_times([reading.timestamp for reading in readings])
        value = np.array([reading.value for reading in readings], np.float64)
        context_texts = _as_bytes([reading.context for reading in readings])
        contexts = list(map(self._contexts.__getitem__, context_texts))
        batch = Batch(
            ids=ids,
            sensor=np.arange(len(ids)),
            time=time,
            value=value,
            position=_positions(parsed, records.offsets),
            context=contexts if any(contexts) else None,
            from_records=True,
        )

        is_unusual = (time < EARLIEST) | (time > LATEST)
        if self._contexts.has_given_unusual:
            self._contexts.has_given_unusual = False
            is_unusual |= [context is _UNUSUAL_CONTEXT for context in contexts]
        if not is_unusual.any():
            return Decoded(batch, problems={})

        unusual_records = np.unique(parsed.record[is_unusual])
        again = self._decode_again(records, unusual_records.tolist())
        usual_rows = np.flatnonzero(~np.isin(parsed.record, unusual_records))
        return Decoded(_merge(batch, usual_rows, again.batch), again.problems)

    def _decode_again(self, records: Records, chosen: list[int]) -> Decoded:
        """Decode the records with these indices by `own_json.decode`. Problems go by the same indices."""
        values = [records.values[record] for record in chosen]
        offsets = [records.offsets[record] for record in chosen]
        decoded = own_json.decode(values, offsets, self._config, records.sent)
        problems = {chosen[index]: problem for index, problem in decoded.problems.items()}
        return Decoded(decoded.batch, problems)


def _parse_records(values: Sequence[bytes | None]) -> _Parsed:
    """Return the readings of these records. A record that cannot be parsed here gives one _PLACEHOLDER."""
    items = _parse_if_all_strict(values)  # for each record, a reading or a list of them
    if items is None:
        items = list(map(_parse_one, values))

    has_arrays = list in set(map(type, items))
    if not has_arrays:
        return _Parsed(items, record=np.arange(len(items)), index_in_record=np.zeros(len(items), np.int64))

    arrays = [item if type(item) is list else [item] for item in items]
    lengths = np.fromiter(map(len, arrays), np.int64, len(arrays))
    record = np.repeat(np.arange(len(arrays)), lengths)
    first_row_of_record = np.cumsum(lengths) - lengths
    index_in_record = np.arange(len(record)) - first_row_of_record[record]
    return _Parsed(list(chain.from_iterable(arrays)), record, index_in_record)


def _parse_if_all_strict(values: Sequence[Any]) -> list[Any] | None:
    """Parse all the records in one sweep. Return None unless every one is short, and has only `_StrictReading`s."""
    try:
        if max(map(len, values), default=0) > LONGEST_USUAL_RECORD:
            return None
        return list(map(_decode_strict_record, values))
    except (msgspec.MsgspecError, ValueError, TypeError, RecursionError):  # a record with no value gives TypeError
        return None


def _parse_one(data: bytes | None) -> _Reading | list[_Reading]:
    """Parse a record that may have other keys too, or may be anything at all."""
    if not data or len(data) > LONGEST_USUAL_RECORD:
        return _PLACEHOLDER
    # `nests_too_deeply` counts too. Counting here spares most records the call.
    if data.count(b"{") + data.count(b"[") > MAX_NESTING and nests_too_deeply(data):
        return _PLACEHOLDER
    try:
        item: _Reading | list[_Reading] = _decode_record(data)
    except (msgspec.MsgspecError, ValueError):
        return _PLACEHOLDER
    return item


def _as_bytes(texts: list[Raw]) -> list[bytes]:
    """Return `bytes(text)` for each. Joining and splitting is quicker than that, and JSON holds no zero byte."""
    if not texts:
        return []
    return b"\0".join(texts).split(b"\0")


def _positions(parsed: _Parsed, offsets: Sequence[int]) -> Array:
    """Return each reading's position: its record's offset, and then its index in that record."""
    offset: Array
    if isinstance(offsets, range):  # they have no gaps, so they need not be copied
        offset = offsets.start + parsed.record
    else:
        offset_of_record = np.array(offsets, np.int64)
        offset = offset_of_record[parsed.record]
    position: Array = (offset << INDEX_BITS) + parsed.index_in_record
    return position


def _merge(first: Batch, rows_of_first: Array, second: Batch) -> Batch:
    """Return these rows of `first` and all of `second`, in order of position. Both have an id for each reading."""
    time = np.concatenate([first.time, second.time])
    value = np.concatenate([first.value, second.value])
    position = np.concatenate([first.position, second.position])
    all_ids = first.ids + second.ids
    all_contexts = _context_of_each(first) + _context_of_each(second)

    rows_of_second = len(first) + np.arange(len(second))
    rows = np.concatenate([rows_of_first, rows_of_second])
    rows = rows[np.argsort(position[rows], kind="stable")]

    row_list = rows.tolist()
    contexts = [all_contexts[row] for row in row_list]
    return Batch(
        ids=[all_ids[row] for row in row_list],
        sensor=np.arange(len(rows)),
        time=time[rows],
        value=value[rows],
        position=position[rows],
        context=contexts if any(contexts) else None,
        from_records=True,
    )


def _context_of_each(batch: Batch) -> list[Context | None]:
    return batch.context or [None] * len(batch)
