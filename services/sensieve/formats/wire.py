"""Readings as JSON in Kafka records: decoding into a batch, and encoding from one."""

import json
import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from sensieve.compiled import Array, kernel
from sensieve.config import NAMES_ARE_TEXT, Config
from sensieve.records import (
    INDEX_BITS,
    MAX_CONTEXT_KEYS,
    MAX_CONTEXT_TEXT,
    MAX_ID_LENGTH,
    MAX_NESTING,
    MAX_READINGS,
    MAX_RECORD_BYTES,
    Batch,
    Context,
)
from sensieve.times import EARLIEST, LATEST, find_zone, from_datetime, from_unix, rfc3339

CAUSES = ("empty", "not_json", "wrong_shape", "bad_timestamp", "bad_sensor_id", "bad_context", "too_large", "too_deep")
SHORTEST_TOO_DEEP = 2 * MAX_NESTING + 40  # bytes; the brackets, and the least that makes a reading


class Unreadable(Exception):
    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause


class _Reading(Struct, gc=False):
    sensor_id: str
    timestamp: datetime | int | float
    value: float | None
    context: dict[str, Any] | None = None


_decode = msgspec.json.Decoder(_Reading | list[_Reading]).decode
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True)
class Decoded:
    batch: Batch
    problems: dict[int, Unreadable]  # by the record's index; the first in it, if it has several


def decode(values: Sequence[bytes | None], offsets: Sequence[int], config: Config) -> Decoded:
    """The readable readings of these records. A bad one in an array does not take the others with it."""
    ids: list[str] = []
    times, numbers, positions = [], [], []
    contexts: list[Context | None] = []
    problems: dict[int, Unreadable] = {}
    for record, (data, offset) in enumerate(zip(values, offsets, strict=True)):
        try:
            items = _items(data)
        except Unreadable as problem:
            problems[record] = problem
            continue
        for index, item in enumerate(items):
            try:
                reading = item if type(item) is _Reading else _convert(item)
                check_id(reading.sensor_id)
                if reading.context:
                    check_context(reading.context)
                times.append(_time(reading, config))
            except Unreadable as problem:
                where = f"reading {index + 1} of {len(items)}: " if len(items) > 1 else ""
                problems.setdefault(record, Unreadable(problem.cause, f"{where}{problem}"))
                continue
            ids.append(reading.sensor_id)
            numbers.append(reading.value)
            contexts.append(reading.context)
            positions.append((offset << INDEX_BITS) + index)
    columns = np.array(times, np.int64), np.array(numbers, np.float64), np.array(positions, np.int64)
    batch = Batch(ids, np.arange(len(ids)), *columns, contexts if any(contexts) else None, from_records=True)
    return Decoded(batch, problems)


def encode(batch: Batch, even_missing: Container[str] = ()) -> Iterator[tuple[bytes, bytes]]:
    """A key and a record for each reading that has a value, or whose sensor is in `even_missing`."""
    keys = [sensor_id.encode() for sensor_id in batch.ids]
    stamp = lru_cache(maxsize=1)(rfc3339)
    columns = batch.sensor.tolist(), batch.time.tolist(), batch.value.tolist()
    for index, (sensor, time, value) in enumerate(zip(*columns, strict=True)):
        if math.isfinite(value) or batch.ids[sensor] in even_missing:
            reading = {"sensor_id": batch.ids[sensor], "timestamp": stamp(time), "value": value}
            if context := batch.context_at(index):
                reading["context"] = context
            yield keys[sensor], _encode(reading)


def check_id(sensor_id: str) -> None:
    if not 0 < len(sensor_id) <= MAX_ID_LENGTH:
        raise Unreadable("bad_sensor_id", f"a sensor_id has {len(sensor_id)} characters; use 1 to {MAX_ID_LENGTH}")


def check_context(context: Context | None) -> None:
    if not context:
        return
    if len(context) > MAX_CONTEXT_KEYS:
        raise Unreadable("bad_context", f"a context has {len(context)} keys; use at most {MAX_CONTEXT_KEYS}")
    for key, value in context.items():
        if len(key) > MAX_CONTEXT_TEXT or (type(value) is str and len(value) > MAX_CONTEXT_TEXT):
            raise Unreadable("bad_context", f'context "{key[:40]}" is over {MAX_CONTEXT_TEXT} characters long')
    for key in NAMES_ARE_TEXT:
        if type(context.get(key)) is int:
            context[key] = str(context[key])[:MAX_CONTEXT_TEXT]
    if isinstance(zone := context.get("timezone"), str):
        try:
            find_zone(zone)
        except ValueError as error:
            raise Unreadable("bad_context", str(error)) from None


def _items(data: bytes | None) -> Sequence[Any]:
    """The readings in a record: typed if all of them are well formed, else as plain JSON values."""
    if not data:
        raise Unreadable("empty", "the record has no value")
    if len(data) > SHORTEST_TOO_DEEP:
        _check_size(data)
    try:
        decoded = _decode(data)
    except (msgspec.MsgspecError, ValueError):
        try:
            # Python's own parser takes NaN and Infinity, which Python's own producers write.
            decoded = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise Unreadable("not_json", f"not JSON: {error}") from None
    if type(decoded) is not list:
        return (decoded,)
    if len(decoded) > MAX_READINGS:
        raise Unreadable("too_large", f"the record holds {len(decoded):,} readings; send at most {MAX_READINGS:,}")
    return decoded


def _check_size(data: bytes) -> None:
    if len(data) > MAX_RECORD_BYTES:
        raise Unreadable("too_large", f"the record has {len(data):,} bytes; send at most {MAX_RECORD_BYTES:,}")
    if data.count(b"{") + data.count(b"[") > MAX_NESTING and _nests_too_deeply(np.frombuffer(data, np.uint8)):
        raise Unreadable("too_deep", f"the record is nested more than {MAX_NESTING} levels deep")


@kernel
def _nests_too_deeply(text: Array) -> bool:
    depth, quoted, escaped = 0, False, False
    for byte in text:
        if quoted:
            quoted, escaped = escaped or byte != ord('"'), not escaped and byte == ord("\\")
        elif byte == ord('"'):
            quoted = True
        elif byte == ord("{") or byte == ord("["):
            depth += 1
            if depth > MAX_NESTING:
                return True
        elif byte == ord("}") or byte == ord("]"):
            depth -= 1
    return False


def _convert(item: Any) -> _Reading:
    try:
        reading = msgspec.convert(item, _Reading)
        _encode([reading.sensor_id, reading.context])  # refuses the lone surrogates that Python's parser lets in
    except (msgspec.MsgspecError, ValueError, OverflowError, RecursionError) as error:
        cause = "bad_timestamp" if "timestamp`" in str(error) else "wrong_shape"
        raise Unreadable(cause, str(error).replace("`$.", "`")) from None
    return reading


def _time(reading: _Reading, config: Config) -> int:
    stamp = reading.timestamp
    if isinstance(stamp, datetime):
        if stamp.tzinfo is None:
            stamp = stamp.replace(tzinfo=config.zone_of(config.attributes(reading.sensor_id, reading.context)))
        time = from_datetime(stamp)
    else:
        time = from_unix(stamp) if abs(stamp) < 1e20 else LATEST + 1
    if not EARLIEST <= time <= LATEST:
        raise Unreadable("bad_timestamp", "the timestamp is outside the years 1000 to 9999")
    return time
