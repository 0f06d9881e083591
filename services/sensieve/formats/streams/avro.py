"""Avro in Confluent's framing, with each writer's schema from a registry."""

import json
import time
from io import BytesIO
from typing import Any

from sensieve.config.settings import RegistrySection
from sensieve.core.errors import InputError
from sensieve.core.limits import MAX_NESTING
from sensieve.formats.streams.documents import unframe
from sensieve.formats.streams.own_json import Unreadable
from sensieve.formats.streams.registry import SchemaRegistry

try:
    import fastavro
except ImportError:
    raise InputError('the format "avro" is an extra; in a clone, run: pip install ".[avro]"') from None

ASK_AGAIN_SECONDS = 60  # about an id that the registry did not have
MOST_UNUSABLE = 10_000
_CONTAINERS = {"array": "items", "map": "values"}


class Avro:
    def __init__(self, settings: RegistrySection) -> None:
        self._registry = SchemaRegistry(settings)
        self._schemas: dict[int, Any] = {}
        self._unusable: dict[int, tuple[float, str]] = {}

    def read(self, data: bytes) -> Any:
        number, payload = unframe(data)
        schema = self._schemas.get(number) or self._fetch(number)
        stream = BytesIO(payload)
        try:
            document = fastavro.schemaless_reader(stream, schema, None)
        except Exception as error:  # it has no one kind of error for damaged data
            raise Unreadable("not_avro", f"it does not fit schema {number}: {error!r:.200}") from None
        if stream.tell() < len(payload):
            raise Unreadable("not_avro", f"it is longer than schema {number} says")
        return document

    def _fetch(self, number: int) -> Any:
        asked, problem = self._unusable.get(number, (-ASK_AGAIN_SECONDS, ""))
        if not problem or time.monotonic() - asked > ASK_AGAIN_SECONDS:
            texts = self._registry.avro_schemas(number)
            try:
                self._schemas[number] = _parse(texts)
                return self._schemas[number]
            except Exception as error:
                problem = f"schema {number} cannot be used: {error}"
            if len(self._unusable) >= MOST_UNUSABLE:
                self._unusable.clear()
            self._unusable[number] = time.monotonic(), problem
        raise Unreadable("unknown_schema", problem)


def _parse(texts: list[str]) -> Any:
    """The last schema, after those that it refers to."""
    if not texts:
        raise ValueError("the registry has no Avro schema with that id")
    named: dict[str, Any] = {}
    for text in texts:
        schema = fastavro.parse_schema(json.loads(text), named)
    _takes_bytes(schema, named, 0)
    return schema


def _takes_bytes(schema: Any, named: dict[str, Any], depth: int) -> bool:
    """Raises for a schema under which a few bytes could ask for endless work: recursion, or an array of nothing."""
    if depth > MAX_NESTING:
        raise ValueError(f"it is recursive, or nested more than {MAX_NESTING} levels deep")
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named, depth) if schema in named else schema != "null"
    if isinstance(schema, list):
        for branch in schema:
            _takes_bytes(branch, named, depth)
        return True
    kind = schema["type"]
    if kind in ("record", "error"):
        return any([_takes_bytes(field["type"], named, depth + 1) for field in schema["fields"]])  # noqa: C419
    if kind in _CONTAINERS:
        if not _takes_bytes(schema[_CONTAINERS[kind]], named, depth + 1) and kind == "array":
            raise ValueError("it has an array whose items hold nothing")
        return True
    return bool(kind != "null" and schema.get("size") != 0)
