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

log = logging.getLogger(__name__)


class Probed(Protocol):
    @property
    def alive(self) -> bool: ...

    @property
    def not_ready(self) -> str | None: ...


class _Quiet(WSGIRequestHandler):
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
        stalled = None if probed.alive else "stalled"
        problems = {"/healthz": stalled, "/readyz": probed.not_ready}
        problem = problems.get(path)
        status = "404 Not Found" if path not in problems else "503 Service Unavailable" if problem else "200 OK"
        respond(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{status}: {problem}\n".encode() if problem else f"{status}\n".encode()]

    class Server(ThreadingWSGIServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

    for attempt in [DEFAULT_PORTS[name], 0] if port is None else [port]:
        try:
            server = make_server(host, attempt, routes, Server, _Quiet)
        except OSError as error:
            problem = f"cannot serve metrics on {host}:{attempt}: {error.strerror}"
            continue
        threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
        log.info("metrics at http://%s:%d/metrics", host, server.server_port)
        return
    raise InputError(f"{problem}; choose another --metrics-port or --metrics-host")
