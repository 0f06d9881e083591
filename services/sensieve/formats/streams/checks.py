"""What a record and its readings must satisfy in every format. Each function raises Unreadable if they do not."""

from datetime import datetime

import msgspec

from sensieve.config import TEXT_ATTRIBUTES, Config
from sensieve.core.limits import MAX_CONTEXT_KEYS, MAX_CONTEXT_TEXT, MAX_ID_LENGTH, MAX_RECORD_BYTES
from sensieve.core.times import (
    EARLIEST,
    EPOCH,
    LATEST,
    MICROSECOND,
    MILLISECOND,
    MINUTE,
    find_zone,
    from_datetime,
    from_unix,
)
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import Context

# A local time in autumn's repeated hour is of the second pass if its record was sent within this much of that.
SENT_WITHIN = 30 * MINUTE
LARGEST_UNIX_TIME = 1e20  # in any unit
OUT_OF_RANGE = "the timestamp is outside the years 1000 to 9999"

_encode = msgspec.json.Encoder().encode


def within_size(data: bytes | None) -> bytes:
    """Return a record's value, if it is neither empty nor too large."""
    if not data:
        raise Unreadable("empty", "the record has no value")
    if len(data) > MAX_RECORD_BYTES:
        raise Unreadable("too_large", f"the record has {len(data):,} bytes; send at most {MAX_RECORD_BYTES:,}")
    return data


def check_id(sensor_id: str) -> None:
    """Check that a sensor's id has a length within the limits, and can be written."""
    if not 0 < len(sensor_id) <= MAX_ID_LENGTH:
        raise Unreadable("bad_sensor_id", f"a sensor_id has {len(sensor_id)} characters; use 1 to {MAX_ID_LENGTH}")
    if not sensor_id.isascii():
        _check_encodable(sensor_id)


def check_context(context: Context | None) -> None:
    """Check a context's size and its time zone. A name that is a whole number is turned into text, in place.

    >>> context = {"site": 7, "wind": 7}
    >>> check_context(context)
    >>> context
    {'site': '7', 'wind': 7}
    """
    if not context:
        return

    if len(context) > MAX_CONTEXT_KEYS:
        raise Unreadable("bad_context", f"a context has {len(context)} keys; use at most {MAX_CONTEXT_KEYS}")
    for key, value in context.items():
        if len(key) > MAX_CONTEXT_TEXT or (type(value) is str and len(value) > MAX_CONTEXT_TEXT):
            raise Unreadable("bad_context", f'context "{key[:40]}" is over {MAX_CONTEXT_TEXT} characters long')
    _check_encodable(context)

    for key in TEXT_ATTRIBUTES:
        if type(context.get(key)) is int:
            context[key] = str(context[key])[:MAX_CONTEXT_TEXT]

    zone = context.get("timezone")
    if isinstance(zone, str):
        try:
            find_zone(zone)
        except ValueError as error:
            raise Unreadable("bad_context", str(error)) from None


def _check_encodable(value: object) -> None:
    """Refuse halves of surrogate pairs. Python's JSON parser lets them in, and nothing can encode them."""
    try:
        _encode(value)
    except (ValueError, OverflowError, RecursionError) as error:
        raise Unreadable("wrong_shape", str(error)) from None


def time_of(stamp: datetime | float, sensor_id: str, context: Context | None, config: Config, sent: int = 0) -> int:
    """Return a reading's event time, in microseconds since 1970.

    A number is Unix time, whose unit is told by its size. A datetime with no zone is in the sensor's local time.
    `sent` is Kafka's timestamp, in milliseconds. It tells the two passes through autumn's repeated hour apart.

    >>> time_of(1_767_225_600, "pump", None, Config())
    1767225600000000
    """
    if isinstance(stamp, datetime):
        if stamp.tzinfo is None:
            stamp = stamp.replace(tzinfo=config.zone_of(config.attributes(sensor_id, context)))
            second_pass = stamp.replace(fold=1)
            if abs(from_datetime(second_pass) - sent * MILLISECOND) < SENT_WITHIN:
                stamp = second_pass
        time = from_datetime(stamp)
    elif abs(stamp) < LARGEST_UNIX_TIME:
        time = from_unix(stamp)
    else:  # NaN comes here too
        raise Unreadable("bad_timestamp", OUT_OF_RANGE)

    if not EARLIEST <= time <= LATEST:
        raise Unreadable("bad_timestamp", OUT_OF_RANGE)
    return time


def as_datetime(microseconds: int) -> datetime:
    """Return a time whose unit is known as a datetime, so that `time_of` does not guess the unit again."""
    if not EARLIEST <= microseconds <= LATEST:
        raise Unreadable("bad_timestamp", OUT_OF_RANGE)
    return EPOCH + microseconds * MICROSECOND
