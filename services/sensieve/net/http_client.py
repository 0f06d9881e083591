"""An HTTP server that we call. Redirections are not followed, so a login goes nowhere else."""

import base64
import http.client
from collections.abc import Mapping
from contextlib import closing
from urllib.parse import urlsplit

from sensieve.config.settings import Access
from sensieve.core.errors import InputError
from sensieve.net.credentials import Credentials, explain_tls

LONGEST_ANSWER = 2**24


class Unanswered(Exception):
    """Its text is the cause and the cure, if TLS is to blame."""


class Endpoint:
    def __init__(self, server: str, url: str, access: Access, seconds: float) -> None:
        """Raises ValueError for a URL that is none. A password with no user is sent as a bearer token."""
        self._url = parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and " " not in url
        if not (parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and plain):
            raise ValueError(server)
        parts.hostname.encode("idna")
        if parts.username is not None:
            raise InputError(
                f"the {server}'s URL holds a login; set SENSIEVE_{server.upper()}_USER and _PASSWORD instead"
            )
        self.address = parts.netloc  # the rest may be a secret
        self.credentials = credentials = Credentials.load(server, access)
        self._tls = credentials.tls() if parts.scheme == "https" else None
        self._seconds = seconds
        self._headers = {"User-Agent": "sensieve"}
        if credentials.user:
            login = f"{credentials.user}:{credentials.password or ''}".encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        elif credentials.password and credentials.password.isascii():
            self._headers["Authorization"] = f"Bearer {credentials.password}"

    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes | None = None
    ) -> tuple[int, bytes]:
        """`path` goes after the URL's own."""
        url = self._url
        target = (url.path.rstrip("/") + path if path else url.path or "/") + f"?{url.query}" * bool(url.query)
        connection = (
            http.client.HTTPSConnection(url.netloc, timeout=self._seconds, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(url.netloc, timeout=self._seconds)
        )
        try:
            with closing(connection):
                connection.request(method, target, body, {**self._headers, **headers})
                response = connection.getresponse()
                return response.status, response.read(LONGEST_ANSWER)
        except (OSError, http.client.HTTPException) as error:
            raise Unanswered(explain_tls(str(error), self.credentials.server) or "") from None
