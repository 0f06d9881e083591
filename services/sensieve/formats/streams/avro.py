"""Parses Avro in Confluent's framing, with each writer's schema from a registry."""

import json
import time
from collections.abc import Iterator
from io import BytesIO
from typing import Any, NamedTuple

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.errors import InputError
from sensieve.core.limits import MAX_NESTING
from sensieve.formats.streams.documents import points_in, unframe
from sensieve.formats.streams.points import Envelope, Parser, Point
from sensieve.formats.streams.problems import Unreadable
from sensieve.formats.streams.registry import SchemaRegistry

try:
    import fastavro
except ImportError:
    raise InputError('the format "avro" is an extra', fix='in a clone, run: pip install ".[avro]"') from None

ASK_AGAIN_SECONDS = 60  # about an id for which the registry had no usable schema
MOST_UNUSABLE = 10_000  # such ids that are remembered


class _Unusable(NamedTuple):
    """Why an id has no usable schema."""

    detail: str
    asked_at: float  # on the monotonic clock


def make_parser(source: Source, config: Config) -> Parser:
    """Return the parser of the format "avro"."""
    reader = _AvroReader(SchemaRegistry(config.settings.registry))

    def parse(data: bytes, _envelope: Envelope) -> Iterator[Point | Unreadable]:
        return points_in(reader.read(data), source.each)

    return parse


class _AvroReader:
    """Decodes records, and keeps the schemas that it has fetched for them."""

    def __init__(self, registry: SchemaRegistry) -> None:
        self._registry = registry
        self._schemas: dict[int, Any] = {}
        self._unusable: dict[int, _Unusable] = {}

    def read(self, data: bytes) -> Any:
        """Return a record as plain Python values. Raises Unreadable, or RegistryTrouble."""
        schema_id, payload = unframe(data)
        schema = self._schemas.get(schema_id) or self._fetch(schema_id)

        stream = BytesIO(payload)
        try:
            document = fastavro.schemaless_reader(stream, schema, None)
        except Exception as error:  # it has no one kind of error for damaged data
            raise Unreadable("not_avro", f"it does not fit schema {schema_id}: {error!r:.200}") from None
        if stream.tell() < len(payload):
            raise Unreadable("not_avro", f"it is longer than schema {schema_id} says")
        return document

    def _fetch(self, schema_id: int) -> Any:
        """Return a schema from the registry, and keep it. A failure is kept too, for a while."""
        unusable = self._unusable.get(schema_id)
        if unusable and time.monotonic() - unusable.asked_at <= ASK_AGAIN_SECONDS:
            raise Unreadable("unknown_schema", unusable.detail)

        texts = self._registry.avro_schemas(schema_id)
        try:
            schema = _parse_schema(texts)
        except Exception as error:  # nor has it one kind for a damaged schema
            detail = f"schema {schema_id} cannot be used: {error}"
            if len(self._unusable) >= MOST_UNUSABLE:
                self._unusable.clear()
            self._unusable[schema_id] = _Unusable(detail, asked_at=time.monotonic())
            raise Unreadable("unknown_schema", detail) from None

        self._schemas[schema_id] = schema
        return schema


def _parse_schema(texts: list[str]) -> Any:
    """Return the last of these schemas, parsed. Those before it define the types that it refers to."""
    if not texts:
        raise ValueError("the registry has no Avro schema with that id")
    named_types: dict[str, Any] = {}
    for text in texts:
        schema = fastavro.parse_schema(json.loads(text), named_types)
    _check_bounded(schema, named_types, depth=0)
    return schema


def _check_bounded(schema: Any, named_types: dict[str, Any], depth: int) -> bool:
    """Raise ValueError if, under this schema, a few bytes could ask for endless work.

    That is so with recursion, and with an array of items that take up no bytes. To find the second, this returns
    whether a value of the schema takes up any bytes.
    """
    if depth > MAX_NESTING:
        raise ValueError(f"it is recursive, or nested more than {MAX_NESTING} levels deep")

    if isinstance(schema, str):  # the name of a type
        if schema in named_types:
            return _check_bounded(named_types[schema], named_types, depth)
        return schema != "null"

    if isinstance(schema, list):  # a union, whose value starts with the number of its branch
        for branch in schema:
            _check_bounded(branch, named_types, depth)
        return True

    kind = schema["type"]
    if kind in ("record", "error"):
        fields_take_bytes = [_check_bounded(field["type"], named_types, depth + 1) for field in schema["fields"]]
        return any(fields_take_bytes)
    if kind == "array":
        items_take_bytes = _check_bounded(schema["items"], named_types, depth + 1)
        if not items_take_bytes:
            raise ValueError("it has an array whose items hold nothing")
        return True
    if kind == "map":  # each of its keys takes up bytes
        _check_bounded(schema["values"], named_types, depth + 1)
        return True
    return bool(kind != "null" and schema.get("size") != 0)
