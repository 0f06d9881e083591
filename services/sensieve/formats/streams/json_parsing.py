"""Parses JSON that anyone may have written, for all the formats that are JSON. Whatever is wrong is Unreadable."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.core.limits import MAX_NESTING
from sensieve.formats.streams.problems import Unreadable

SHORTEST_TOO_DEEP = 2 * MAX_NESTING + 40  # bytes: the brackets, and the least that makes a reading

Shape = TypeVar("Shape", bound=msgspec.Struct)


def parse_json(data: bytes, try_first: Callable[[bytes], Any] = msgspec.json.decode) -> Any:
    """Return what `try_first` makes of a record. If that refuses it, return it as plain dicts, lists and scalars.

    >>> parse_json(b'{"value": NaN}')
    {'value': nan}
    """
    if len(data) > SHORTEST_TOO_DEEP and nests_too_deeply(data):
        raise Unreadable("too_deep", f"the record is nested more than {MAX_NESTING} levels deep")

    try:
        return try_first(data)
    except (msgspec.MsgspecError, ValueError):
        pass

    try:
        # Python's own parser takes NaN and Infinity, which Python's own producers write.
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise Unreadable("not_json", f"not JSON: {error}") from None


def convert(item: Any, shape: type[Shape]) -> Shape:
    """Return a parsed JSON value as a Struct, if it has that shape."""
    try:
        return msgspec.convert(item, shape)
    except (msgspec.MsgspecError, ValueError, OverflowError, RecursionError) as error:
        raise _problem_from_message(str(error)) from None


def _problem_from_message(message: str) -> Unreadable:
    """Return the problem that one of msgspec's messages describes.

    Its errors have no fields, so only the text tells which key is wrong. That text is read here and nowhere else in
    this package. It names a key as `$.timestamp` if the value is wrong, and as `timestamp` if the key is missing.

    >>> problem = _problem_from_message("Invalid RFC3339 encoded datetime - at `$.timestamp`")
    >>> problem.cause, str(problem)
    ('bad_timestamp', 'Invalid RFC3339 encoded datetime - at `timestamp`')
    """
    cause = "bad_timestamp" if "timestamp`" in message else "wrong_shape"
    return Unreadable(cause, message.replace("`$.", "`"))


def nests_too_deeply(data: bytes) -> bool:
    """Tell whether JSON text is nested more than MAX_NESTING levels deep, without parsing it."""
    if data.count(b"{") + data.count(b"[") <= MAX_NESTING:
        return False
    return _reaches_too_deep(np.frombuffer(data, np.uint8))


@kernel
def _reaches_too_deep(text: Array) -> bool:
    depth = 0
    in_string = False
    is_escaped = False
    for byte in text:
        if is_escaped:
            is_escaped = False
        elif in_string:
            is_escaped = byte == ord("\\")
            in_string = byte != ord('"')
        elif byte == ord('"'):
            in_string = True
        elif byte == ord("{") or byte == ord("["):
            depth += 1
            if depth > MAX_NESTING:
                return True
        elif byte == ord("}") or byte == ord("]"):
            depth -= 1
    return False
