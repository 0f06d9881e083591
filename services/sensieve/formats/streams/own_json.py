"""Readings as JSON in Kafka records: decoding into a batch, and encoding from one."""

import json
import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec import UNSET, Struct, UnsetType

from sensieve.config import NAMES_ARE_TEXT, Config
from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.core.limits import (
    MAX_CONTEXT_KEYS,
    MAX_CONTEXT_TEXT,
    MAX_ID_LENGTH,
    MAX_NESTING,
    MAX_READINGS,
    MAX_RECORD_BYTES,
)
from sensieve.core.times import (
    EARLIEST,
    EPOCH,
    LATEST,
    MICROSECOND,
    MINUTE,
    find_zone,
    from_datetime,
    from_unix,
    rfc3339,
)
from sensieve.protocol.records import INDEX_BITS, Batch, Context

CAUSES = (
    *("empty", "wrong_shape", "bad_timestamp", "bad_sensor_id", "bad_context", "too_large", "too_deep"),
    *("not_json", "not_line_protocol", "bad_framing", "unknown_schema", "not_avro"),
)
SHORTEST_TOO_DEEP = 2 * MAX_NESTING + 40  # bytes; the brackets, and the least that makes a reading
SENT_WITHIN = 30 * MINUTE
OUT_OF_RANGE = "the timestamp is outside the years 1000 to 9999"

Shape = TypeVar("Shape", bound=Struct)


class Unreadable(Exception):
    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause

    def at(self, place: str) -> "Unreadable":
        return Unreadable(self.cause, f"{place}: {self}")


class _Reading(Struct, gc=False):
    sensor_id: str
    timestamp: datetime | int | float
    value: float | UnsetType | None = UNSET
    values: dict[str, float | None] | None = None
    context: dict[str, Any] | None = None


_decode = msgspec.json.Decoder(_Reading | list[_Reading]).decode
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True)
class Decoded:
    batch: Batch
    problems: dict[int, Unreadable]  # by the record's index; the first in it, if it has several


class Columns:
    """A batch while it is decoded."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.times: list[int] = []
        self.values: list[float | None] = []
        self.positions: list[int] = []
        self.contexts: list[Context | None] = []
        self._offset, self._copied = -1, 0  # characters of context that this record's readings would each get

    def extend(
        self,
        offset: int,
        index: int,
        ids: list[str],
        times: list[int],
        values: Sequence[float | None],
        context: Context | None,
    ) -> None:
        """Add readings of the record at `offset`, which has had `index` before them."""
        if context and (index or len(ids) > 1):
            size = sum(len(key) + (len(value) if type(value) is str else 8) for key, value in context.items())
            self._offset, self._copied = offset, self._copied * (offset == self._offset) + size * len(ids)
            if self._copied > MAX_RECORD_BYTES:
                raise Unreadable("too_large", "with a copy of the context each, its readings pass 16 MiB; send fewer")
        first = (offset << INDEX_BITS) + index
        self.ids += ids
        self.times += times
        self.values += values
        self.positions += range(first, first + len(ids))
        self.contexts += [context] * len(ids)

    def cut(self, length: int) -> None:
        for column in self.ids, self.times, self.values, self.positions, self.contexts:
            del column[length:]

    def batch(self) -> Batch:
        time = np.array(self.times, np.int64)
        value = np.array(self.values, np.float64)
        position = np.array(self.positions, np.int64)
        contexts = self.contexts if any(self.contexts) else None
        return Batch(self.ids, np.arange(len(self.ids)), time, value, position, contexts, from_records=True)


def decode(
    values: Sequence[bytes | None], offsets: Sequence[int], config: Config, sent: Callable[[int], int] = lambda _: 0
) -> Decoded:
    """The readable readings of these records. A bad one in an array does not take the others with it."""
    columns = Columns()
    problems = dict[int, Unreadable]()
    for record, (data, offset) in enumerate(zip(values, offsets, strict=True)):
        try:
            items = _items(data)
        except Unreadable as problem:
            problems[record] = problem
            continue
        extra = 0  # readings beyond one for each item
        for index, item in enumerate(items):
            try:
                reading = item if type(item) is _Reading else convert(item, _Reading)
                check_id(reading.sensor_id)
                if reading.context:
                    check_context(reading.context)
                stamp = reading.timestamp
                clue = sent(offset) if isinstance(stamp, datetime) and stamp.tzinfo is None else 0
                time = time_of(stamp, reading.sensor_id, reading.context, config, clue)
                if reading.value is UNSET or reading.values:
                    ids, numbers = _channels(reading, MAX_READINGS - len(items) - extra)
                    columns.extend(offset, index + extra, ids, [time] * len(ids), numbers, reading.context)
                    extra += len(ids) - 1
                    continue
            except Unreadable as problem:
                where = f"reading {index + 1} of {len(items)}"
                problems.setdefault(record, problem.at(where) if len(items) > 1 else problem)
                continue
            columns.ids.append(reading.sensor_id)
            columns.times.append(time)
            columns.values.append(reading.value)
            columns.contexts.append(reading.context)
            columns.positions.append((offset << INDEX_BITS) + index + extra)
    return Decoded(columns.batch(), problems)


def _channels(reading: _Reading, room: int) -> tuple[list[str], list[float | None]]:
    """Each of `values` is the sensor ID/NAME."""
    if not reading.values:
        raise Unreadable("wrong_shape", "Object missing required field `value`, or `values` with some in it")
    named = {f"{reading.sensor_id}/{name}": value for name, value in reading.values.items()}
    if reading.value is not UNSET:
        named[reading.sensor_id] = reading.value
    if len(named) - 1 > room:
        raise Unreadable("too_large", f"the record holds too many values; send at most {MAX_READINGS:,}")
    for sensor_id in named:
        check_id(sensor_id)
    return list(named), list(named.values())


def encode(batch: Batch, config: Config, even_missing: Container[str] | None = None) -> Iterator[tuple[bytes, bytes]]:
    """Each reading's sensor or machine, and its record. Given `even_missing`, other sensors' gaps are left out."""
    stamp = lru_cache(maxsize=1)(rfc3339)
    columns = batch.sensor.tolist(), batch.time.tolist(), batch.value.tolist()
    for index, (sensor, time, value) in enumerate(zip(*columns, strict=True)):
        sensor_id = batch.ids[sensor]
        context = batch.context_at(index)
        place = config.channel_of(sensor_id, context)
        if even_missing is None or math.isfinite(value) or place or sensor_id in even_missing:
            reading = {"sensor_id": sensor_id, "timestamp": stamp(time), "value": value}
            if context:  # anything else means nothing to the stages, and may be large
                reading["context"] = {key: x for key, x in context.items() if isinstance(x, str | int | float)}
            yield (place[0] if place else sensor_id).encode(), _encode(reading)


def check_id(sensor_id: str) -> None:
    if not 0 < len(sensor_id) <= MAX_ID_LENGTH:
        raise Unreadable("bad_sensor_id", f"a sensor_id has {len(sensor_id)} characters; use 1 to {MAX_ID_LENGTH}")
    if not sensor_id.isascii():
        _check_text(sensor_id)


def check_context(context: Context | None) -> None:
    if not context:
        return
    if len(context) > MAX_CONTEXT_KEYS:
        raise Unreadable("bad_context", f"a context has {len(context)} keys; use at most {MAX_CONTEXT_KEYS}")
    for key, value in context.items():
        if len(key) > MAX_CONTEXT_TEXT or (type(value) is str and len(value) > MAX_CONTEXT_TEXT):
            raise Unreadable("bad_context", f'context "{key[:40]}" is over {MAX_CONTEXT_TEXT} characters long')
    _check_text(context)
    for key in NAMES_ARE_TEXT:
        if type(context.get(key)) is int:
            context[key] = str(context[key])[:MAX_CONTEXT_TEXT]
    if isinstance(zone := context.get("timezone"), str):
        try:
            find_zone(zone)
        except ValueError as error:
            raise Unreadable("bad_context", str(error)) from None


def _check_text(value: object) -> None:
    """Python's parser lets in halves of surrogate pairs, which nothing can encode."""
    try:
        _encode(value)
    except (ValueError, OverflowError, RecursionError) as error:
        raise Unreadable("wrong_shape", str(error)) from None


def _items(data: bytes | None) -> Sequence[Any]:
    """The readings in a record: typed if all of them are well formed, else as plain JSON values."""
    decoded = parse_json(within_size(data), _decode)
    if type(decoded) is not list:
        return (decoded,)
    if len(decoded) > MAX_READINGS:
        raise Unreadable("too_large", f"the record holds {len(decoded):,} readings; send at most {MAX_READINGS:,}")
    return decoded


def within_size(data: bytes | None) -> bytes:
    if not data:
        raise Unreadable("empty", "the record has no value")
    if len(data) > MAX_RECORD_BYTES:
        raise Unreadable("too_large", f"the record has {len(data):,} bytes; send at most {MAX_RECORD_BYTES:,}")
    return data


def parse_json(data: bytes, quickly: Callable[[bytes], Any] = msgspec.json.decode) -> Any:
    """As plain JSON values if `quickly` does not take it."""
    if (
        len(data) > SHORTEST_TOO_DEEP
        and data.count(b"{") + data.count(b"[") > MAX_NESTING
        and nests_too_deeply(np.frombuffer(data, np.uint8))
    ):
        raise Unreadable("too_deep", f"the record is nested more than {MAX_NESTING} levels deep")
    try:
        return quickly(data)
    except (msgspec.MsgspecError, ValueError):
        try:
            # Python's own parser takes NaN and Infinity, which Python's own producers write.
            return json.loads(data)
        except (ValueError, RecursionError) as error:
            raise Unreadable("not_json", f"not JSON: {error}") from None


@kernel
def nests_too_deeply(text: Array) -> bool:
    depth = 0
    quoted = False
    escaped = False
    for byte in text:
        if quoted:
            quoted = escaped or byte != ord('"')
            escaped = not escaped and byte == ord("\\")
        elif byte == ord('"'):
            quoted = True
        elif byte == ord("{") or byte == ord("["):
            depth += 1
            if depth > MAX_NESTING:
                return True
        elif byte == ord("}") or byte == ord("]"):
            depth -= 1
    return False


def convert(item: Any, kind: type[Shape]) -> Shape:
    try:
        return msgspec.convert(item, kind)
    except (msgspec.MsgspecError, ValueError, OverflowError, RecursionError) as error:
        cause = "bad_timestamp" if "timestamp`" in str(error) else "wrong_shape"
        raise Unreadable(cause, str(error).replace("`$.", "`")) from None


def instant(time: int) -> datetime:
    """For a time whose unit is known, which `time_of` must not guess again."""
    if not EARLIEST <= time <= LATEST:
        raise Unreadable("bad_timestamp", OUT_OF_RANGE)
    return EPOCH + time * MICROSECOND


def time_of(stamp: datetime | float, sensor_id: str, context: Context | None, config: Config, sent: int = 0) -> int:
    """`sent` is Kafka's timestamp, in milliseconds. It tells the two passes through autumn's repeated hour apart."""
    if isinstance(stamp, datetime):
        if stamp.tzinfo is None:
            stamp = stamp.replace(tzinfo=config.zone_of(config.attributes(sensor_id, context)))
            if abs(from_datetime(second := stamp.replace(fold=1)) - 1000 * sent) < SENT_WITHIN:
                stamp = second
        time = from_datetime(stamp)
    else:
        time = from_unix(stamp) if abs(stamp) < 1e20 else LATEST + 1
    if not EARLIEST <= time <= LATEST:
        raise Unreadable("bad_timestamp", OUT_OF_RANGE)
    return time
