"""Parses records of any shape, whose leaves a mapping picks by their dotted paths: JSON, and what avro.py decodes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.limits import MAX_READINGS
from sensieve.formats.streams.json_parsing import parse_json
from sensieve.formats.streams.points import Envelope, Parser, Point
from sensieve.formats.streams.problems import Unreadable

# Confluent's framing puts five bytes before the payload: a zero, and the schema's id in four.
FRAME_MARK = b"\0"
FRAME_BYTES = 5

LONGEST_PATH = 512  # characters; each leaf below it has a copy
MOST_LEAVES = 20 * MAX_READINGS  # in a record, counting those that its items share once for each


class Framed(NamedTuple):
    """A record in Confluent's framing."""

    schema_id: int
    payload: bytes


def make_json_parser(source: Source, _config: Config) -> Parser:
    """Return the parser of the format "json"."""

    def parse(data: bytes, _envelope: Envelope) -> Iterator[Point | Unreadable]:
        if data.startswith(FRAME_MARK) and len(data) > FRAME_BYTES:
            raise Unreadable("not_json", 'not JSON, but it may be in Confluent\'s framing; try "avro" or "json-schema"')
        return points_in(parse_json(data), source.each)

    return parse


def make_framed_json_parser(source: Source, _config: Config) -> Parser:
    """Return the parser of the format "json-schema". It needs no registry, since the producer has checked the JSON."""

    def parse(data: bytes, _envelope: Envelope) -> Iterator[Point | Unreadable]:
        return points_in(parse_json(unframe(data).payload), source.each)

    return parse


def unframe(data: bytes) -> Framed:
    """Take a record in Confluent's framing apart."""
    if not data.startswith(FRAME_MARK) or len(data) < FRAME_BYTES:
        raise Unreadable("bad_framing", "not in Confluent's framing, which starts with a zero byte and a schema id")
    schema_id = int.from_bytes(data[len(FRAME_MARK) : FRAME_BYTES])
    return Framed(schema_id, data[FRAME_BYTES:])


def points_in(document: Any, each: str | None) -> Iterator[Point | Unreadable]:
    """Yield a point for an object, or for each object of an array.

    If `each` is the path of an array in such an object, yield a point for each item of that instead. An item also has
    the leaves around its array.

    >>> [point.fields for point in points_in({"id": "a", "log": [{"x": {"y": 1}}, 2]}, each="log")]
    [{'id': 'a', 'x.y': 1}, {'id': 'a', 'value': 2}]
    """
    if type(document) is dict and document.keys() == {"schema", "payload"}:  # as Kafka Connect wraps it
        document = document["payload"]
    objects = document if type(document) is list else [document]

    leaf_count = 0
    for outer in objects:
        if type(outer) is not dict:  # a bare number, as MQTT bridges send
            yield Point({}, {"value": outer})
            continue

        leaves: dict[str, Any] = {}
        _add_leaves(leaves, outer, kept_whole=each)
        if each is None:
            yield Point({}, leaves)
            continue

        items = leaves.pop(each, None)
        if type(items) is not list:
            yield Unreadable("wrong_shape", f'there is no array at "{each}"')
            continue

        for item in items:
            point = _item_as_point(item, around=leaves)
            leaf_count += len(point.fields)
            if leaf_count > MOST_LEAVES:
                raise Unreadable("too_large", f"the record's items have over {MOST_LEAVES:,} fields; send fewer")
            yield point


def _item_as_point(item: Any, around: dict[str, Any]) -> Point:
    leaves = dict(around)
    _add_leaves(leaves, item if type(item) in (dict, list) else {"value": item})
    return Point({}, leaves, inherited=len(around))


def _add_leaves(
    leaves: dict[str, Any], node: dict[str, Any] | list[Any], prefix: str = "", kept_whole: str | None = None
) -> None:
    """Add all that is under `node` to `leaves`, by dotted paths. What is at the path `kept_whole` counts as a leaf."""
    if len(prefix) > LONGEST_PATH:
        raise Unreadable("too_large", f'the path "{prefix[:40]}..." is over {LONGEST_PATH:,} characters long')

    children = node.items() if isinstance(node, dict) else enumerate(node)
    for key, child in children:
        path = f"{prefix}{key}"
        if type(child) in (dict, list) and path != kept_whole:
            _add_leaves(leaves, child, f"{path}.", kept_whole)
        else:
            leaves[path] = child
            if len(leaves) > MAX_READINGS:
                raise Unreadable("too_large", f"an object has over {MAX_READINGS:,} fields; send fewer")
