"""A schema registry with Confluent's REST API.

https://docs.confluent.io/platform/current/schema-registry/develop/api.html
"""

from urllib.parse import quote

import msgspec
from msgspec import Struct, field

from sensieve.config.settings import RegistrySection
from sensieve.core.errors import InputError, RegistryTrouble
from sensieve.net.http_client import Endpoint, Unanswered

REQUEST_SECONDS = 5
ACCEPTED = "application/vnd.schemaregistry.v1+json, application/json"
NOT_FOUND = (40401, 40402, 40403)  # a subject, a version or a schema; any other 404 means a wrong address
MOST_REFERENCES = 100


class _Reference(Struct, frozen=True):
    subject: str
    version: int


class _Answer(Struct):
    schema: str = ""
    kind: str = field(name="schemaType", default="AVRO")
    references: list[_Reference] = field(default_factory=list)
    error_code: int = 0


class Registry:
    def __init__(self, settings: RegistrySection) -> None:
        try:
            self._endpoint = Endpoint("registry", settings.url or "", settings, REQUEST_SECONDS)
        except ValueError:
            raise InputError(
                "Avro needs a schema registry; set registry.url or SENSIEVE_REGISTRY to its http(s) URL"
            ) from None

    def avro_schemas(self, number: int) -> list[str]:
        """The schema with this id, after all that it refers to. Nothing if one of them is not there."""
        texts: list[str] = []
        seen: set[_Reference] = set()

        def add(answer: _Answer) -> bool:
            for each in answer.references:
                if each not in seen:
                    seen.add(each)
                    path = f"/subjects/{quote(each.subject, safe='')}/versions/{each.version}?deleted=true"
                    if len(seen) > MOST_REFERENCES or not add(self._get(path)):
                        return False
            texts.append(answer.schema)
            return bool(answer.schema) and answer.kind == "AVRO"

        return texts if number < 2**31 and add(self._get(f"/schemas/ids/{number}")) else []

    def _get(self, path: str) -> _Answer:
        server = f"the schema registry at {self._endpoint.address}"
        try:
            status, body = self._endpoint.request("GET", path, {"Accept": ACCEPTED})
        except Unanswered as cause:
            raise RegistryTrouble(
                f"{server} {str(cause) or 'does not answer; start it, or correct registry.url'}"
            ) from None
        if status in (401, 403):
            raise RegistryTrouble(f"{server} denies access; correct SENSIEVE_REGISTRY_USER and _PASSWORD")
        try:
            answer = msgspec.json.decode(body, type=_Answer)
        except (msgspec.MsgspecError, ValueError):
            answer = _Answer()
        if not (answer.schema or answer.error_code in NOT_FOUND):
            raise RegistryTrouble(f"{server} answered {status} and gave no schema; check it, and registry.url")
        return answer
