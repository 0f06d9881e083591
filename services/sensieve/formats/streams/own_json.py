"""Sensieve's own JSON for readings: decodes records into a batch, and encodes a batch as records.

`decode` defines what a record means, one reading at a time. Workers call own_json_fast.py, which gives the same
results and falls back on it. docs/reference/records.md describes the format.
"""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

import msgspec
from msgspec import UNSET, Struct, UnsetType

from sensieve.config import Config
from sensieve.core.limits import MAX_READINGS
from sensieve.core.times import rfc3339
from sensieve.formats.streams.checks import check_context, check_id, time_of, within_size
from sensieve.formats.streams.columns import Columns, Decoded
from sensieve.formats.streams.json_parsing import convert, parse_json
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import Batch


class _Reading(Struct, gc=False):
    """One JSON object. It has a `value`, or the `values` of several channels, or both."""

    sensor_id: str
    timestamp: datetime | int | float
    value: float | UnsetType | None = UNSET
    values: dict[str, float | None] | None = None
    context: dict[str, Any] | None = None


_decode_typed = msgspec.json.Decoder(_Reading | list[_Reading]).decode
_encode = msgspec.json.Encoder().encode


def decode(
    values: Sequence[bytes | None], offsets: Sequence[int], config: Config, sent: Callable[[int], int] = lambda _: 0
) -> Decoded:
    """Return the readings in these records. A bad one in an array does not take the others with it.

    `sent` gives Kafka's timestamp for an offset, as in `Records`.

    >>> good = b'{"sensor_id": "pump", "timestamp": "2026-01-05T09:00:00Z", "values": {"flow": 4.2, "rpm": 1450}}'
    >>> decoded = decode([good, b"oops"], [0, 1], Config())
    >>> decoded.batch.ids, decoded.batch.value.tolist()
    (['pump/flow', 'pump/rpm'], [4.2, 1450.0])
    >>> decoded.problems[1].cause
    'not_json'
    """
    columns = Columns()
    problems: dict[int, Unreadable] = {}
    for record, (data, offset) in enumerate(zip(values, offsets, strict=True)):
        try:
            items = _parse_items(data)
        except Unreadable as problem:
            problems[record] = problem
            continue

        first_problem = _add_items(columns, items, offset, config, sent)
        if first_problem:
            problems[record] = first_problem
    return Decoded(columns.batch(), problems)


def _parse_items(data: bytes | None) -> Sequence[Any]:
    """Return the objects in a record: as `_Reading`s if all of them are well formed, else as plain JSON values."""
    parsed = parse_json(within_size(data), _decode_typed)
    if type(parsed) is not list:
        return (parsed,)
    if len(parsed) > MAX_READINGS:
        raise Unreadable("too_large", f"the record holds {len(parsed):,} readings; send at most {MAX_READINGS:,}")
    return parsed


def _add_items(
    columns: Columns, items: Sequence[Any], offset: int, config: Config, sent: Callable[[int], int]
) -> Unreadable | None:
    """Add the good items of one record to `columns`, and return the problem of its first bad one."""
    first_problem = None
    extra = 0  # how many readings the items so far have given beyond one each
    for index, item in enumerate(items):
        try:
            reading = item if type(item) is _Reading else convert(item, _Reading)
            context = reading.context
            check_id(reading.sensor_id)
            if context:
                check_context(context)

            stamp = reading.timestamp
            is_local_time = isinstance(stamp, datetime) and stamp.tzinfo is None
            time = time_of(stamp, reading.sensor_id, context, config, sent(offset) if is_local_time else 0)

            if reading.value is UNSET or reading.values:
                channels = _channels(reading, most_extra=MAX_READINGS - len(items) - extra)
                times = [time] * len(channels)
                columns.extend(offset, index + extra, list(channels), times, list(channels.values()), context)
                extra += len(channels) - 1
            else:
                columns.append(offset, index + extra, reading.sensor_id, time, reading.value, context)
        except Unreadable as problem:
            if first_problem is None:
                first_problem = problem.at(f"reading {index + 1} of {len(items)}") if len(items) > 1 else problem
    return first_problem


def _channels(reading: _Reading, most_extra: int) -> dict[str, float | None]:
    """Return an object's values by their sensors. Each of `values` is of the sensor ID/NAME."""
    if not reading.values:
        raise Unreadable("wrong_shape", "Object missing required field `value`, or `values` with some in it")

    channels = {f"{reading.sensor_id}/{name}": value for name, value in reading.values.items()}
    if reading.value is not UNSET:
        channels[reading.sensor_id] = reading.value

    if len(channels) - 1 > most_extra:
        raise Unreadable("too_large", f"the record holds too many values; send at most {MAX_READINGS:,}")
    for sensor_id in channels:
        check_id(sensor_id)
    return channels


def encode(batch: Batch, config: Config, even_missing: Container[str] | None = None) -> Iterator[tuple[bytes, bytes]]:
    """Yield the key and the value of a record for each reading. The key is its machine's name, or else its sensor's id.

    If `even_missing` is given, a reading with no value is left out, unless its sensor is in there or is a channel of
    a machine.
    """
    format_time = lru_cache(maxsize=1)(rfc3339)  # neighbours often have the same time
    readings = zip(batch.sensor.tolist(), batch.time.tolist(), batch.value.tolist(), strict=True)
    for index, (sensor, time, value) in enumerate(readings):
        sensor_id = batch.ids[sensor]
        context = batch.context_at(index)

        machine_and_channel = config.channel_of(sensor_id, context)
        if machine_and_channel:
            key, _ = machine_and_channel
        elif even_missing is None or math.isfinite(value) or sensor_id in even_missing:
            key = sensor_id
        else:
            continue

        reading = {"sensor_id": sensor_id, "timestamp": format_time(time), "value": value}
        if context:
            # Anything but text and numbers means nothing to the stages, and may be large.
            reading["context"] = {name: item for name, item in context.items() if isinstance(item, str | int | float)}
        yield key.encode(), _encode(reading)
