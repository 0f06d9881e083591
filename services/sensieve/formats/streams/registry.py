"""Fetches schemas from a schema registry with Confluent's REST API.

https://docs.confluent.io/platform/current/schema-registry/develop/api.html
"""

from http import HTTPStatus
from urllib.parse import quote

import msgspec
from msgspec import Struct, field

from sensieve.config.settings import RegistrySection
from sensieve.core.errors import InputError, RegistryTrouble
from sensieve.net.http_client import Endpoint, Unanswered

REQUEST_SECONDS = 5  # the timeout of a request
ACCEPTED_TYPES = "application/vnd.schemaregistry.v1+json, application/json"
MOST_REFERENCES = 100  # of one schema, direct or not
LARGEST_SCHEMA_ID = 2**31 - 1  # the registry's ids are signed 32-bit numbers

# The registry's own error codes for a subject, a version and a schema that it does not have.
# Any other 404 means a wrong address.
NOT_FOUND_CODES = (40401, 40402, 40403)


class _Reference(Struct, frozen=True):
    """Names another schema, whose types a schema uses."""

    subject: str
    version: int


class _Entry(Struct):
    """What the registry answers: a schema, or else an error code."""

    schema: str = ""
    kind: str = field(name="schemaType", default="AVRO")
    references: list[_Reference] = field(default_factory=list)
    error_code: int = 0


class SchemaRegistry:
    """A client of the registry. It keeps no schema; its caller does."""

    def __init__(self, settings: RegistrySection) -> None:
        try:
            self._endpoint = Endpoint("registry", settings.url or "", settings, REQUEST_SECONDS)
        except ValueError:
            raise InputError(
                "Avro needs a schema registry", fix="set registry.url or SENSIEVE_REGISTRY to its http(s) URL"
            ) from None

    def avro_schemas(self, schema_id: int) -> list[str]:
        """Return the text of the schema with this id, after the texts of all that it refers to.

        The list is empty if one of them is not there, or is not Avro. Raises RegistryTrouble if the registry is away
        or refuses, since that says nothing about the record that names the schema.
        """
        if schema_id > LARGEST_SCHEMA_ID:
            return []
        texts: list[str] = []
        is_complete = self._collect(f"/schemas/ids/{schema_id}", texts, seen=set())
        return texts if is_complete else []

    def _collect(self, path: str, texts: list[str], seen: set[_Reference]) -> bool:
        """Append the schema at `path` to `texts`, after its references. Return whether all of them were found."""
        entry = self._get(path)
        for reference in entry.references:
            if reference in seen:
                continue
            seen.add(reference)
            if len(seen) > MOST_REFERENCES:
                return False

            subject = quote(reference.subject, safe="")
            if not self._collect(f"/subjects/{subject}/versions/{reference.version}?deleted=true", texts, seen):
                return False

        texts.append(entry.schema)
        return bool(entry.schema) and entry.kind == "AVRO"

    def _get(self, path: str) -> _Entry:
        """Return the registry's entry, which has no schema if the registry says that there is none."""
        server = f"the schema registry at {self._endpoint.address}"
        try:
            answer = self._endpoint.request("GET", path, {"Accept": ACCEPTED_TYPES})
        except Unanswered as error:
            fix = error.fix or "start it, or correct registry.url"
            raise RegistryTrouble(f"{server} {error.cause}", fix=fix) from None

        if answer.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise RegistryTrouble(f"{server} denies access", fix="correct SENSIEVE_REGISTRY_USER and _PASSWORD")

        try:
            entry = msgspec.json.decode(answer.body, type=_Entry)
        except (msgspec.MsgspecError, ValueError):
            entry = _Entry()
        if not entry.schema and entry.error_code not in NOT_FOUND_CODES:
            raise RegistryTrouble(
                f"{server} answered {answer.status} and gave no schema", fix="check it, and registry.url"
            )
        return entry
