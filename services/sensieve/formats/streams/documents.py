"""Records of any shape, whose leaves a mapping picks by their dotted paths."""

from collections.abc import Iterator
from typing import Any

from sensieve.core.limits import MAX_READINGS
from sensieve.formats.streams import own_json
from sensieve.formats.streams.own_json import Unreadable
from sensieve.formats.streams.points import Point

FRAME_BYTES = 5  # Confluent's framing: a zero, and the schema's id in four bytes
MAX_PATH = 512  # characters; each leaf below has a copy
MOST_LEAVES = 20 * MAX_READINGS  # in a record, counting those that its items share once for each


def plain_json(data: bytes) -> Any:
    if data[0] == 0 and len(data) > FRAME_BYTES:
        raise Unreadable("not_json", 'not JSON, but it may be in Confluent\'s framing; try "avro" or "json-schema"')
    return own_json.parse_json(data)


def framed_json(data: bytes) -> Any:
    """The producer has checked it against its schema, so no registry is needed."""
    return own_json.parse_json(unframe(data)[1])


def unframe(data: bytes) -> tuple[int, bytes]:
    if data[0] != 0 or len(data) < FRAME_BYTES:
        raise Unreadable("bad_framing", "not in Confluent's framing, which starts with a zero byte and a schema id")
    return int.from_bytes(data[1:FRAME_BYTES]), data[FRAME_BYTES:]


def points(document: Any, each: str | None) -> Iterator[Point | Unreadable]:
    """One for each object, or for each item of the array at `each`. An item also has the leaves around it."""
    leaves = 0
    if type(document) is dict and document.keys() == {"schema", "payload"}:  # Kafka Connect's envelope
        document = document["payload"]
    for item in document if type(document) is list else (document,):
        if type(item) is not dict:  # a bare number, as MQTT bridges send
            yield Point({}, {"value": item})
            continue
        shared: dict[str, Any] = {}
        if each is None:
            _flatten(item, "", shared, None)
            yield Point({}, shared)
            continue
        _flatten(item, "", shared, each)
        if type(parts := shared.pop(each, None)) is not list:
            yield Unreadable("wrong_shape", f'there is no array at "{each}"')
            continue
        for part in parts:
            own = dict(shared)
            _flatten(part if type(part) in (dict, list) else {"value": part}, "", own, None)
            if (leaves := leaves + len(own)) > MOST_LEAVES:
                raise Unreadable("too_large", f"the record's items have over {MOST_LEAVES:,} fields; send fewer")
            yield Point({}, own, inherited=len(shared))


def _flatten(node: dict[str, Any] | list[Any], prefix: str, leaves: dict[str, Any], whole: str | None) -> None:
    if len(prefix) > MAX_PATH:
        raise Unreadable("too_large", f'the path "{prefix[:40]}..." is over {MAX_PATH:,} characters long')
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        path = f"{prefix}{key}"
        if type(value) in (dict, list) and path != whole:
            _flatten(value, f"{path}.", leaves, whole)
        else:
            leaves[path] = value
            if len(leaves) > MAX_READINGS:
                raise Unreadable("too_large", f"an object has over {MAX_READINGS:,} fields; send fewer")
