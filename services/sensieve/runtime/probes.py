"""A worker's HTTP routes: /metrics, /healthz and /readyz."""

import logging
import socket
import threading
from collections.abc import Iterable
from typing import Any, Protocol
from wsgiref.simple_server import WSGIRequestHandler, make_server

from prometheus_client import CollectorRegistry, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from sensieve.core.errors import InputError

DEFAULT_PORTS = {"content": 9701, "context": 9702, "notify": 9703}
ANY_PORT = 0

log = logging.getLogger(__name__)


class Probed(Protocol):
    """What the probes ask, from the server's own threads."""

    @property
    def alive(self) -> bool:
        """False if the process has stalled, and should be restarted."""

    @property
    def not_ready(self) -> str | None:
        """Why it is not doing its work at the moment, or None if it is."""


class _QuietHandler(WSGIRequestHandler):
    timeout = 10  # a client that says nothing must not keep its thread

    def log_message(self, format: str, *args: Any) -> None:
        """Probes would drown the log."""


def serve(name: str, registry: CollectorRegistry, probed: Probed, host: str, port: int | None) -> None:
    """Serve from a background thread. With no port given, a second worker on a host takes a free one."""
    metrics = make_wsgi_app(registry)

    def routes(request: dict[str, Any], respond: Any) -> Iterable[bytes]:
        path = request["PATH_INFO"]
        if path == "/metrics":
            return list(metrics(request, respond))
        status, problem = _probe(path, probed)
        respond(status, [("Content-Type", "text/plain; charset=utf-8")])
        body = f"{status}: {problem}\n" if problem else f"{status}\n"
        return [body.encode()]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    ports = [DEFAULT_PORTS[name], ANY_PORT] if port is None else [port]
    for attempt in ports:
        try:
            server = make_server(host, attempt, routes, Server, _QuietHandler)
        except OSError as error:
            problem = f"cannot serve metrics on {host}:{attempt}: {error.strerror}"
            continue
        threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
        log.info("metrics at http://%s:%d/metrics", host, server.server_port)
        return
    raise InputError(problem, fix="choose another --metrics-port or --metrics-host")


def _probe(path: str, probed: Probed) -> tuple[str, str | None]:
    """Return the HTTP status for a probe, and the problem if there is one."""
    if path == "/healthz":
        problem = None if probed.alive else "stalled"
    elif path == "/readyz":
        problem = probed.not_ready
    else:
        return "404 Not Found", None
    if problem:
        return "503 Service Unavailable", problem
    return "200 OK", None
