"""The HTTP client, against servers and a proxy on loopback.

A server that must not count as this machine is called REMOTE. That name leads to loopback here, and no other is found.
"""

import base64
import http.client
import logging
import os
import select
import socket
import ssl
import threading
from contextlib import ExitStack, closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
import trustme

from sensieve.config.settings import Access, ReceiverSettings, Settings
from sensieve.core.errors import InputError, ReceiverTrouble
from sensieve.net import http_client
from sensieve.net.http_client import Endpoint, Unanswered
from sensieve.net.proxies import is_exempt, is_this_machine
from sensieve.notify.webhook import Webhook

LOOPBACK = "127.0.0.1"
REMOTE = "receiver.invalid"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
HANG_UP = "hang up"
SAY_NOTHING = "say nothing"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def note_request(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        request = SimpleNamespace(method=self.command, target=self.path, headers=self.headers, body=body)
        self.server.requests.append(request)
        return request

    def answer_by_script(self):
        answer = self.server.script.pop(0) if self.server.script else OK
        if answer == SAY_NOTHING:
            self.rfile.read()
        elif answer != HANG_UP:
            self.wfile.write(answer)
        self.close_connection = answer in (HANG_UP, SAY_NOTHING) or b"Connection: close" in answer

    def do_POST(self):
        self.note_request()
        self.answer_by_script()

    def log_message(self, *_):
        """Quiet."""


class ProxyHandler(Handler):
    """Forwards requests and opens tunnels, unless its script has an answer."""

    def do_POST(self):
        request = self.note_request()
        if self.server.script:
            self.answer_by_script()
            return
        url = urlsplit(self.path)
        headers = {name: value for name, value in self.headers.items() if name != "Proxy-Authorization"}
        with closing(http.client.HTTPConnection(LOOPBACK, url.port, timeout=30)) as connection:
            connection.request("POST", url.path, request.body, headers)
            response = connection.getresponse()
            self.wfile.write(answer(response.status, response.read()))

    def do_CONNECT(self):
        self.note_request()
        if self.server.script:
            self.answer_by_script()
            return
        self.close_connection = True
        with socket.create_connection((LOOPBACK, urlsplit(f"//{self.path}").port)) as upstream:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other_end = {self.connection: upstream, upstream: self.connection}
            while True:
                readable, _, _ = select.select(list(other_end), [], [])
                for end in readable:
                    data = end.recv(2**16)
                    if not data:
                        return
                    other_end[end].sendall(data)


class Server(ThreadingHTTPServer):
    """Keeps connections open. It gives the answers in `script`, and then OK."""

    def __init__(self, handler, tls):
        super().__init__((LOOPBACK, 0), handler)
        self.tls = tls
        self.scheme = "https" if tls else "http"
        self.script = []
        self.requests = []
        self.connections = []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def url(self, host=LOOPBACK):
        return f"{self.scheme}://{host}:{self.server_port}"

    def finish_request(self, connection, address):
        if self.tls:
            connection = self.tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        self.connections.append(connection)
        with connection, suppress(OSError):
            try:
                super().finish_request(connection, address)
            except ssl.SSLError:
                while socket.socket.recv(connection, 2**16):  # closing now could reset it before the alert is read
                    pass

    def hang_up(self):
        for connection in self.connections:
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)

    def stop(self):
        self.shutdown()
        self.hang_up()
        self.server_close()


def answer(status, body=b"", *headers):
    lines = [f"HTTP/1.1 {status} Status", f"Content-Length: {len(body)}", *headers, "", ""]
    return "\r\n".join(lines).encode() + body


def basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


def post(endpoint):
    return endpoint.request("POST", "", {}, b"{}")


def failure(endpoint):
    with pytest.raises(Unanswered) as raised:
        post(endpoint)
    return raised.value


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    look_up = socket.getaddrinfo

    def look_up_loopback(host, *arguments, **options):
        assert host in (LOOPBACK, "localhost", REMOTE)
        return look_up(LOOPBACK, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up_loopback)


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    folder = tmp_path_factory.mktemp("authority")
    signer = trustme.CA()
    signer.cert_pem.write_to_path(folder / "ca.pem")
    signer.issue_cert("client.invalid").private_key_and_cert_chain_pem.write_to_path(folder / "client.pem")
    return SimpleNamespace(signer=signer, ca_file=str(folder / "ca.pem"), cert_file=str(folder / "client.pem"))


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def serve(authority, cleanup):
    def start(scheme="http", handler=Handler, wants_certificate=False):
        tls = None
        if scheme == "https":
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            authority.signer.issue_cert(LOOPBACK, REMOTE).configure_cert(tls)
            if wants_certificate:
                authority.signer.configure_trust(tls)
                tls.verify_mode = ssl.CERT_REQUIRED
        server = Server(handler, tls)
        cleanup.callback(server.stop)
        return server

    return start


@pytest.fixture
def connect(authority, cleanup):
    def make(url, seconds=30, **access):
        access = Access(**{"ca_file": authority.ca_file, **access})
        return cleanup.enter_context(closing(Endpoint("webhook", url, access, seconds)))

    return make


@pytest.fixture
def proxy(serve, monkeypatch):
    server = serve(handler=ProxyHandler)
    monkeypatch.setenv("HTTP_PROXY", server.url())
    monkeypatch.setenv("HTTPS_PROXY", server.url())
    return server


@pytest.fixture(params=["http", "https", "http by proxy", "https by proxy"])
def route(request, serve, connect):
    """A server, an endpoint for it, and the server or proxy that the endpoint connects to."""
    scheme, _, by_proxy = request.param.partition(" ")
    server = serve(scheme)
    first_hop = request.getfixturevalue("proxy") if by_proxy else server
    return SimpleNamespace(server=server, first_hop=first_hop, endpoint=connect(server.url(REMOTE)))


def test_requests_share_one_connection(route):
    route.server.script = [OK, answer(204), answer(503, b"busy")]
    assert [post(route.endpoint) for _ in range(4)] == [(200, b"ok"), (204, b""), (503, b"busy"), (200, b"ok")]
    assert (len(route.first_hop.connections), len(route.server.requests)) == (1, 4)


def test_a_connection_that_was_closed_while_idle_is_no_trouble(route):
    post(route.endpoint)
    route.first_hop.hang_up()
    assert post(route.endpoint).status == 200
    assert (len(route.first_hop.connections), len(route.server.requests)) == (2, 2)


def test_a_connection_that_is_closed_as_a_request_sets_out_is_no_trouble(route):
    route.server.script = [OK, HANG_UP]
    assert [post(route.endpoint).status for _ in range(2)] == [200, 200]
    assert len(route.first_hop.connections) == 2


def test_a_failure_on_a_new_connection_is_raised_and_not_repeated(route):
    route.server.script = [HANG_UP, OK, HANG_UP, HANG_UP]
    failure(route.endpoint)
    assert len(route.server.requests) == 1
    post(route.endpoint)
    failure(route.endpoint)
    assert len(route.server.requests) == 4


def test_a_connection_that_was_idle_for_long_is_not_used(route, monkeypatch):
    post(route.endpoint)
    monkeypatch.setattr(http_client, "LONGEST_IDLE_SECONDS", 0)
    post(route.endpoint)
    assert len(route.first_hop.connections) == 2


def test_a_timeout_is_raised_and_not_repeated(serve, connect):
    server = serve()
    server.script = [OK, SAY_NOTHING]
    endpoint = connect(server.url(), seconds=1)
    post(endpoint)
    error = failure(endpoint)
    assert (error.cause, error.fix, len(server.requests)) == ("does not answer", None, 2)


def test_a_redirection_is_not_followed(serve, connect):
    server, elsewhere = serve(), serve()
    server.script = [answer(307, b"", f"Location: {elsewhere.url()}")]
    assert post(connect(server.url(), user="ann")).status == 307
    assert not elsewhere.connections


def test_a_long_answer_is_cut_and_its_rest_is_not_taken_for_the_next(serve, connect, monkeypatch):
    monkeypatch.setattr(http_client, "LONGEST_ANSWER", 10)
    server = serve()
    server.script = [answer(200, b"x" * 100_000)]
    endpoint = connect(server.url())
    assert [post(endpoint).body for _ in range(2)] == [b"x" * 10, b"ok"]


@pytest.mark.parametrize(
    "sent",
    [
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\no\r\n1\r\nk\r\n0\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 9\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: 2\r\n\r\nok",
        b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nno header\r\n\r\nok",
    ],
)
def test_an_odd_answer_counts_and_logs_nothing_of_the_url(sent, serve, connect, caplog):
    caplog.set_level(logging.DEBUG)
    server = serve()
    server.script = [sent]
    endpoint = connect(f"{server.url()}/s3cret")
    assert [post(endpoint), post(endpoint)] == [(200, b"ok")] * 2
    assert "s3cret" not in caplog.text


@pytest.mark.parametrize(
    ("ending", "path", "target"),
    [("", "", "/"), ("/a/", "", "/a/"), ("/a/?key=b%2Fc#part", "/d", "/a/d?key=b%2Fc"), ("", "/d?e=f", "/d?e=f")],
)
def test_a_path_goes_after_the_urls_own(ending, path, target, serve, connect):
    server = serve()
    connect(server.url() + ending).request("POST", path, {})
    assert server.requests[0].target == target


@pytest.mark.parametrize(("user", "header"), [("ann", basic("ann:s3cret")), (None, "Bearer s3cret")])
def test_a_password_is_sent_with_its_user_or_as_a_token(user, header, serve, connect, monkeypatch):
    monkeypatch.setenv("SENSIEVE_WEBHOOK_PASSWORD", "s3cret")
    server = serve()
    post(connect(server.url(), user=user))
    assert server.requests[0].headers["Authorization"] == header


@pytest.mark.parametrize("url", ["", "host:80", "ftp://host", "http://", "http://a:0", "http://a:b", "http://a..b"])
def test_what_is_no_url_is_refused_at_once(url):
    with pytest.raises(ValueError):  # noqa: PT011
        Endpoint("webhook", url, Access(), 1)


@pytest.mark.parametrize("by_proxy", [False, True])
def test_certificates_are_checked_both_ways_and_a_failure_names_its_fix(by_proxy, serve, connect, authority, request):
    if by_proxy:
        request.getfixturevalue("proxy")
    server = serve("https", wants_certificate=True)
    url = server.url(REMOTE)
    assert post(connect(url, cert_file=authority.cert_file)).status == 200
    assert failure(connect(url)).fix == "set webhook.cert_file and key_file"
    assert failure(connect(url, ca_file=None)).cause == "has a certificate that is not trusted"
    assert failure(connect(server.url("localhost"))).cause == "has a certificate for another name"


@pytest.mark.parametrize("proxy_scheme", ["http", "https"])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_proxy_gets_its_own_login_and_sees_nothing_of_https(
    scheme, proxy_scheme, serve, connect, authority, monkeypatch
):
    server, proxy = serve(scheme), serve(proxy_scheme, ProxyHandler)
    monkeypatch.setenv("SSL_CERT_FILE", authority.ca_file)
    monkeypatch.setenv(f"{scheme}_proxy", proxy.url(f"bob:p%40ss@{LOOPBACK}"))
    monkeypatch.setenv(f"{scheme.upper()}_PROXY", "the lower case wins")
    assert post(connect(f"{server.url(REMOTE)}/hook", user="ann")).status == 200

    [asked], [arrived] = proxy.requests, server.requests
    assert asked.headers["Proxy-Authorization"] == basic("bob:p@ss")
    assert (arrived.headers["Authorization"], arrived.headers["Proxy-Authorization"]) == (basic("ann:"), None)
    if scheme == "https":
        assert (asked.method, asked.target) == ("CONNECT", f"{REMOTE}:{server.server_port}")
        assert asked.headers["Authorization"] is None
    else:
        assert asked.target == f"{server.url(REMOTE)}/hook"


@pytest.mark.parametrize(("host", "no_proxy"), [(LOOPBACK, ""), ("localhost", "other"), (REMOTE, "other,.invalid")])
def test_this_machine_and_what_no_proxy_names_are_called_directly(host, no_proxy, proxy, serve, connect, monkeypatch):
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert post(connect(serve().url(host))).status == 200
    assert not proxy.connections


def test_each_scheme_has_its_own_variable(proxy, serve, connect, monkeypatch):
    monkeypatch.delenv("HTTPS_PROXY")
    monkeypatch.setenv("HTTP_PROXY", f"{LOOPBACK}:{proxy.server_port}")
    post(connect(serve("https").url(REMOTE)))
    post(connect(serve("http").url(REMOTE)))
    assert [request.method for request in proxy.requests] == ["POST"]


@pytest.mark.parametrize(
    ("host", "no_proxy", "expected"),
    [
        ("a.example.com", "*", True),
        ("a.example.com", "*.EXAMPLE.com", True),
        ("example.com.", "x .example.com", True),
        ("badexample.com", "example.com", False),
        ("example.com", "example.com:443", True),
        ("example.com", "example.com:80", False),
        ("example.com", ",.,[,a:b,10.0.0.0/8", False),
        ("192.0.2.1", "192.0.2.1:443", True),
        ("192.0.2.1", "2.1,192.0.3.0/24,::/0", False),
        ("2001:db8::1", "2001:db8::/32", True),
        ("2001:db8::1", "[2001:db8::1]:443", True),
    ],
)
def test_no_proxy_takes_domains_addresses_networks_and_ports(host, no_proxy, expected):
    assert is_exempt(host, 443, no_proxy) is expected


def test_only_names_of_loopback_count_as_this_machine():
    assert all(map(is_this_machine, ["localhost.", "app.localhost", "0.0.0.0"]))
    assert not any(map(is_this_machine, ["localhost.example.com", "notlocalhost", "127.example.com"]))


def test_a_proxy_of_another_kind_is_refused_only_where_it_would_be_used(serve, connect, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"socks5://bob:s3cret@{LOOPBACK}:1080")
    server = serve()
    assert post(connect(server.url())).status == 200
    with pytest.raises(InputError, match=f"HTTP_PROXY is not .* add {REMOTE} to NO_PROXY") as raised:
        connect(server.url(REMOTE))
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize(
    ("scheme", "proxy_answer", "message"),
    [
        ("http", None, "does not answer; check both, correct HTTP_PROXY, or add receiver.invalid to NO_PROXY"),
        ("https", None, "does not answer; check both, correct HTTPS_PROXY"),
        ("http", answer(407), "the proxy wants another login; write it in HTTP_PROXY"),
        ("https", answer(407), "cannot be reached: Tunnel connection failed: 407"),
        ("http", answer(502, b"no /s3cret-path?s3cret-key for s3cret-word"), "answered 502: no /***?*** for ***"),
    ],
)
def test_trouble_with_a_proxy_names_it_and_shows_no_secret(scheme, proxy_answer, message, serve, monkeypatch):
    proxy = serve(handler=ProxyHandler)
    monkeypatch.setenv(f"{scheme.upper()}_PROXY", proxy.url(f"bob:s3cret-word@{LOOPBACK}"))
    monkeypatch.setenv("SENSIEVE_WEBHOOK_SECRET", "key")
    if proxy_answer:
        proxy.script = [proxy_answer]
    else:
        proxy.stop()

    entry = ReceiverSettings(kind="webhook", url=f"{serve(scheme).url(REMOTE)}/s3cret-path?s3cret-key")
    with pytest.raises(ReceiverTrouble) as raised:
        Webhook(entry, Settings()).post("", {}, b"{}")
    said = str(raised.value)
    assert f"(through the proxy at {LOOPBACK}:{proxy.server_port})" in said
    assert message in said
    assert "s3cret" not in said


@pytest.mark.parametrize(
    ("sent", "cause", "fix"),
    [
        (HANG_UP, "does not answer", "start it, or correct its URL"),
        (answer(302), "answered 302", "redirections are not followed, so give the final URL"),
        (answer(500), "answered 500", None),
        (answer(401, b" s3cret is wrong\n"), "answered 401: *** is wrong", None),
    ],
)
def test_a_receivers_trouble_has_its_cause_and_its_fix(sent, cause, fix, serve, monkeypatch):
    monkeypatch.setenv("SENSIEVE_WEBHOOK_SECRET", "key")
    monkeypatch.setenv("SENSIEVE_WEBHOOK_PASSWORD", "s3cret")
    server = serve()
    server.script = [sent]
    with pytest.raises(ReceiverTrouble) as raised:
        Webhook(ReceiverSettings(kind="webhook", url=server.url()), Settings()).post("", {}, b"{}")
    assert (raised.value.cause, raised.value.fix) == (f"{LOOPBACK}:{server.server_port} {cause}", fix)
