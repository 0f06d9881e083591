"""A schema registry with Confluent's REST API.

https://docs.confluent.io/platform/current/schema-registry/develop/api.html
"""

import base64
import http.client
from contextlib import closing
from urllib.parse import quote, urlsplit

import msgspec
from msgspec import Struct, field

from sensieve.config.settings import RegistrySection
from sensieve.credentials import Credentials, explain_tls
from sensieve.errors import InputError, RegistryTrouble

REQUEST_SECONDS = 5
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
            self._url = url = urlsplit(settings.url or "")
            usable = url.scheme in ("http", "https") and url.hostname and url.port != 0 and url.path.isascii()
        except ValueError:
            usable = False
        if not usable:
            raise InputError("Avro needs a schema registry; set registry.url or SENSIEVE_REGISTRY to its http(s) URL")
        if url.username is not None:
            raise InputError("the registry's URL holds a login; set SENSIEVE_REGISTRY_USER and _PASSWORD instead")
        credentials = Credentials.load("registry", settings)
        self._tls = credentials.tls() if url.scheme == "https" else None
        self._headers = {"Accept": "application/vnd.schemaregistry.v1+json, application/json"}
        if credentials.user:
            login = f"{credentials.user}:{credentials.password or ''}".encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"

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
        """Redirections are not followed, so the login goes nowhere else."""
        url, server = self._url, f"the schema registry at {self._url.netloc}"
        connection = (
            http.client.HTTPSConnection(url.netloc, timeout=REQUEST_SECONDS, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(url.netloc, timeout=REQUEST_SECONDS)
        )
        try:
            with closing(connection):
                connection.request("GET", url.path.rstrip("/") + path, headers=self._headers)
                response = connection.getresponse()
                status, body = response.status, response.read()
        except (OSError, http.client.HTTPException) as error:
            cause = explain_tls(str(error), "registry")
            raise RegistryTrouble(f"{server} {cause or 'does not answer; start it, or correct registry.url'}") from None
        if status in (401, 403):
            raise RegistryTrouble(f"{server} denies access; correct SENSIEVE_REGISTRY_USER and _PASSWORD")
        try:
            answer = msgspec.json.decode(body, type=_Answer)
        except (msgspec.MsgspecError, ValueError):
            answer = _Answer()
        if not (answer.schema or answer.error_code in NOT_FOUND):
            raise RegistryTrouble(f"{server} answered {status} and gave no schema; check it, and registry.url")
        return answer
