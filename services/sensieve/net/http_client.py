"""Calls HTTP servers, with urllib3: receivers of alerts, and the schema registry."""

import base64
import logging
import ssl
import time
from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple

import urllib3
from urllib3.connection import HTTPConnection
from urllib3.exceptions import HTTPError, ProtocolError, ProxyError, SSLError

from sensieve.config.settings import Access
from sensieve.core.errors import InputError, SensieveError
from sensieve.core.text import printable
from sensieve.net.credentials import HIDDEN, Credentials, tls_problem
from sensieve.net.proxies import proxy_for
from sensieve.net.urls import split_http_url

LONGEST_ANSWER = 2**24  # bytes; the rest of a longer one is not read
LONGEST_QUOTE = 200  # characters of what a server or a proxy said, in an error

# A firewall may forget an idle connection without telling either end, and a request on it would then time out.
# So one is not used after this long. It is more than the usual 60 s between posts to Alertmanager.
LONGEST_IDLE_SECONDS = 90

# How it shows that the other end has closed a connection.
_HUNG_UP = (ConnectionError, ssl.SSLEOFError, ssl.SSLZeroReturnError)


class Answer(NamedTuple):
    """What a server answered."""

    status: int
    body: bytes


class Unanswered(SensieveError):
    """A request got no answer from its server.

    `cause` goes on from the server's name, as in "does not answer". `fix` is None if the server is simply away,
    since only the caller knows which setting holds its URL.
    """


class Endpoint:
    """One HTTP server, with its login, its certificates and a connection that is kept between requests.

    - Redirections are not followed, so the login goes nowhere else.
    - A failure is raised, not retried. The one exception is described at `request`.
    - No error or log line shows a password, or more of the URL than its host and port.
    - A proxy is used if the environment names one; see proxies.py.

    Only one thread at a time may use it.
    """

    def __init__(self, server: str, url: str, access: Access, timeout_seconds: float) -> None:
        """Check the URL and load the credentials. Nothing is sent yet.

        `server` is its name in settings and environment variables, such as "webhook". The timeout applies to
        connecting, and to each wait for more of an answer. Raises ValueError if the URL is not valid.
        """
        self._url = split_http_url(url)
        if self._url.username is not None:
            raise InputError(
                f"the {server}'s URL holds a login", fix=f"set SENSIEVE_{server.upper()}_USER and _PASSWORD instead"
            )

        self._credentials = Credentials.load(server, access)
        self._headers = {"User-Agent": "sensieve", **_login_headers(self._credentials)}
        self._proxy = proxy_for(self._url)
        self._pool = self._make_pool(timeout_seconds)
        self._last_connection: HTTPConnection | None = None
        self._last_used = 0.0  # on the monotonic clock

        logging.getLogger("urllib3").setLevel(logging.ERROR)  # its warnings quote the whole URL

    @property
    def address(self) -> str:
        """The host and the port, for messages. The rest of the URL may be a secret."""
        if self._proxy:
            return f"{self._url.netloc} (through the proxy at {self._proxy.address})"
        return self._url.netloc

    def request(self, method: str, path: str, headers: Mapping[str, str], body: bytes | None = None) -> Answer:
        """Send a request and return the answer, whatever its status. Raises Unanswered if there is none.

        `path` goes after the URL's own path.

        A server may close a kept connection just as a request sets out on it. That is no failure of the server's, so
        the request is sent once more, on a new connection. It must therefore be safe for a request to arrive twice.
        """
        try:
            response = self._send(method, self._url_with(path), {**self._headers, **headers}, body)
            answer = self._read(response)
        except (HTTPError, OSError) as error:
            raise self._explain(error) from None

        if self._proxy and answer.status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
            raise Unanswered(
                "cannot be reached, since the proxy wants another login",
                fix=f"write it in {self._proxy.variable}, as in http://USER:PASSWORD@{self._proxy.address}",
            )
        return answer

    def quote(self, said: str) -> str:
        """Return the start of what the server or the proxy said, with our secrets hidden, for an error."""
        said = self._credentials.scrub(said)
        if self._proxy:
            # A proxy's error page often repeats the URL.
            for secret in self._proxy.password, self._url.path.strip("/"), self._url.query:
                if secret:
                    said = said.replace(secret, HIDDEN)
        return said.strip()[:LONGEST_QUOTE]

    def close(self) -> None:
        """Close the kept connection. A later request opens another."""
        if self._last_connection:
            self._last_connection.close()

    def _make_pool(self, timeout_seconds: float) -> urllib3.PoolManager:
        tls = self._credentials.tls() if self._url.scheme == "https" else None
        if self._proxy is None:
            return urllib3.PoolManager(timeout=timeout_seconds, ssl_context=tls)

        proxy_headers = {}
        if self._proxy.user:
            proxy_headers["Proxy-Authorization"] = _basic_login(self._proxy.user, self._proxy.password)
        return urllib3.ProxyManager(
            self._proxy.url, proxy_headers=proxy_headers, timeout=timeout_seconds, ssl_context=tls
        )

    def _url_with(self, path: str) -> str:
        url = self._url
        whole_path = url.path.rstrip("/") + path if path else url.path
        return url._replace(path=whole_path or "/", fragment="").geturl()

    def _send(self, method: str, url: str, headers: dict[str, str], body: bytes | None) -> urllib3.BaseHTTPResponse:
        """Send a request, and return as soon as the head of the answer is there."""

        def attempt() -> urllib3.BaseHTTPResponse:
            return self._pool.urlopen(
                method,
                url,
                headers=headers,
                body=body,
                redirect=False,
                retries=False,
                preload_content=False,  # so that `_read` can bound its size
                decode_content=False,
                enforce_content_length=False,  # the status counts, even if the body is cut short
            )

        if time.monotonic() - self._last_used > LONGEST_IDLE_SECONDS:
            self.close()
        is_reused = self._last_connection is not None and self._last_connection.is_connected

        try:
            return attempt()
        except HTTPError as error:
            if not (is_reused and isinstance(_underlying(error), _HUNG_UP)):
                raise
        return attempt()

    def _read(self, response: urllib3.BaseHTTPResponse) -> Answer:
        """Read an answer's body, and leave its connection ready for the next request or else closed."""
        self._last_connection = response.connection  # type: ignore[assignment]
        try:
            body = response.read(LONGEST_ANSWER, decode_content=False)
        finally:
            response.close()  # this closes the connection only if some of the body is unread
            response.release_conn()
        self._last_used = time.monotonic()
        return Answer(response.status, body)

    def _explain(self, error: Exception) -> Unanswered:
        """Return a failure in plain words. urllib3's own message is not shown, since it may quote the URL."""
        underlying = _underlying(error)
        is_from_proxy = isinstance(error, ProxyError)

        if isinstance(underlying, ssl.SSLError) and not is_from_proxy:
            problem = tls_problem(str(underlying), self._credentials.server)
            if problem:
                return Unanswered(problem.cause, fix=problem.fix)

        if self._proxy is None:
            return Unanswered("does not answer")

        fix = f"check both, correct {self._proxy.variable}, or add {self._url.hostname} to NO_PROXY"
        if is_from_proxy and isinstance(underlying, OSError):  # such as the status with which it refused a tunnel
            said = printable(self.quote(str(underlying)))
            return Unanswered(f"cannot be reached: {said}", fix=fix)
        return Unanswered("does not answer", fix=fix)


def _login_headers(credentials: Credentials) -> dict[str, str]:
    """Return the header that logs in, if any. A password with no user is sent as a bearer token."""
    if credentials.user:
        return {"Authorization": _basic_login(credentials.user, credentials.password)}
    if credentials.password and credentials.password.isascii():
        return {"Authorization": f"Bearer {credentials.password}"}
    return {}


def _basic_login(user: str, password: str | None) -> str:
    login = f"{user}:{password or ''}".encode()
    return f"Basic {base64.b64encode(login).decode()}"


def _underlying(error: BaseException) -> BaseException:
    """Return the error of the socket or of OpenSSL that urllib3 has wrapped, or else `error` itself."""
    if isinstance(error, ProtocolError | ProxyError | SSLError):
        for argument in error.args:
            if isinstance(argument, BaseException):
                return _underlying(argument)
    return error
