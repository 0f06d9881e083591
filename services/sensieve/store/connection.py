"""The connection to Redis, or to a Redis Cluster, and its failures in plain words."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.connection import PythonRespSerializer, parse_url
from redis.retry import Retry

from sensieve.config.settings import Settings
from sensieve.core.errors import InputError, RedisTrouble
from sensieve.net.credentials import Credentials, tls_problem
from sensieve.store.slots import Node, Slots

LARGE_ARGUMENT = 4096  # bytes; smaller arguments are joined one by one
CONNECT_SECONDS = 5
REPLY_SECONDS = 60  # a large checkpoint is one long step
LONGEST_QUOTE = 300  # characters of Redis's own message


class _Packer(PythonRespSerializer):
    """Turns a command into bytes, in place of hiredis.

    Hiredis keeps the GIL while it copies a checkpoint, and so delays the readings. A large `join` releases it.
    """

    def pack(self, *args: Any) -> list[bytes | memoryview]:
        pieces = super().pack(*args)  # type: ignore[no-untyped-call]
        if memoryview in map(type, pieces):  # state that was too large to copy
            return list(pieces)
        return [b"".join(pieces)]


class Connection:
    """Gives a client for each key. Threads may share one. Every failure of Redis is raised as RedisTrouble."""

    def __init__(self, settings: Settings) -> None:
        self.prefix = settings.prefix
        options, self._credentials = _options(settings)
        # Not the URL itself, which may hold a password.
        self.address = options.get("path") or f"{options.get('host', 'localhost')}:{options.get('port', 6379)}"
        self.tls = options.get("connection_class") is redis.SSLConnection
        self.has_password = bool(self._credentials.password)
        self._options = options
        self._clients: dict[tuple[Node | None, bool], Any] = {}
        self._slots: Slots | None = None  # None unless it is a cluster
        self._slots_may_have_moved = False
        try:
            with self._explained():
                self._client(None, quick=True).ping()
                self._find_slots()
        except (TypeError, AttributeError):
            raise InputError("the Redis URL has an option that is not known", fix="correct SENSIEVE_REDIS") from None

    @property
    def nodes(self) -> list[Node]:
        """The primaries of a cluster, or nothing for a single server."""
        return sorted(set(self._slots.nodes)) if self._slots else []

    @contextmanager
    def use(self, key: str, *, quick: bool = False) -> Iterator[Any]:
        """Give a client for the keys in this key's slot. A `quick` one gives up on a reply after a few seconds."""
        with self._explained():
            if self._slots_may_have_moved:
                self._find_slots()
            node = self._slots.node_of(key) if self._slots else None
            yield self._client(node, quick=quick)

    def keys(self, pattern: str) -> set[str]:
        """Return the keys that match, from every node."""
        nodes: list[Node | None] = list(self.nodes) or [None]
        found: set[str] = set()
        with self._explained():
            for node in nodes:
                client = self._client(node, quick=False)
                found.update(key.decode() for key in client.scan_iter(pattern, count=1000))
        return found

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """In a cluster, any failure may mean that a slot has moved. The caller tries again, and then finds it."""
        try:
            yield
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            self._slots_may_have_moved = self._slots is not None
            raise self._trouble(error) from None

    def _client(self, node: Node | None, *, quick: bool) -> Any:
        """Return the client for a node of the cluster, or with None for the server in the URL."""
        if (node, quick) not in self._clients:
            options = dict(self._options)
            if node:
                options |= {"host": node.host, "port": node.port}
            if quick:
                options["socket_timeout"] = CONNECT_SECONDS
            packer = _Packer(LARGE_ARGUMENT, redis.ConnectionPool(**options).get_encoder().encode)
            client = redis.Redis(connection_pool=redis.ConnectionPool(**options, command_packer=packer))
            client.set_response_callback("CLUSTER", lambda reply, **_: reply)
            self._clients[node, quick] = client
        return self._clients[node, quick]

    def _find_slots(self) -> None:
        """Learn the cluster's layout from the first node that answers."""
        nodes = [None, *self.nodes]
        for node in nodes:
            try:
                reply = self._client(node, quick=True).execute_command("CLUSTER", "SLOTS")
            except redis.ResponseError:  # it is no cluster, or this user may not ask
                reply = []
            except redis.RedisError:
                if node == nodes[-1]:
                    raise
                continue
            if reply:
                self._slots = Slots.parse(reply, node.host if node else self._options.get("host", "localhost"))
            self._slots_may_have_moved = False
            return

    def _trouble(self, error: Exception) -> RedisTrouble:
        server = f"Redis at {self.address}"
        said = self._credentials.scrub(error)

        if isinstance(error, redis.AuthenticationError):
            if not self.has_password:
                return RedisTrouble(f"{server} needs a password", fix="set SENSIEVE_REDIS_PASSWORD")
            return RedisTrouble(
                f"{server} refused the user or the password",
                fix="correct SENSIEVE_REDIS_USER and SENSIEVE_REDIS_PASSWORD",
            )
        if isinstance(error, redis.exceptions.AskError):
            fix = None if self._slots else "allow this user +cluster|slots"
            return RedisTrouble(f"{server} is a cluster, in which a slot has moved or is moving", fix=fix)
        if isinstance(error, redis.BusyLoadingError):
            return RedisTrouble(f"{server} is still loading its data")
        if not isinstance(error, redis.ConnectionError | redis.TimeoutError | redis.InvalidResponse):
            _, _, refusal = said.rpartition("caused error: ")  # before that it quotes the command, a page of state
            return RedisTrouble(f"{server} refused a command: {refusal[:LONGEST_QUOTE]}")

        if problem := tls_problem(said, "redis"):
            return RedisTrouble(f"{server} {problem.cause}", fix=problem.fix)
        if re.search("reset by peer|closed by server|Broken pipe|SSL|EOF|handshake", said):
            if self.tls:
                fix = "give it a client certificate in redis.cert_file, or without TLS use redis://"
            else:
                fix = "if it uses TLS, begin its URL with rediss://"
            return RedisTrouble(f"{server} hung up", fix=fix)
        return RedisTrouble(f"cannot reach {server}", fix="start it (make servers) or set SENSIEVE_REDIS")


def _options(settings: Settings) -> tuple[dict[str, Any], Credentials]:
    """Return the options of a redis-py connection pool, and the login that is in them."""
    in_url = _parse(settings.redis.url)
    credentials = Credentials.load("redis", settings.redis)
    credentials = replace(
        credentials,
        user=credentials.user or in_url.get("username"),
        password=credentials.password or in_url.get("password"),
    )
    options: dict[str, Any] = {
        "socket_connect_timeout": CONNECT_SECONDS,
        "socket_timeout": REPLY_SECONDS,
        "retry": Retry(NoBackoff(), 0),
        "health_check_interval": 30,
    }
    if credentials.has_certificates:
        if in_url.get("connection_class") is not redis.SSLConnection:
            raise InputError("redis.ca_file and cert_file are for TLS", fix="begin the Redis URL with rediss://")
        credentials.tls()  # names a file that is wrong
        options |= {
            "ssl_ca_certs": credentials.ca_file,
            "ssl_certfile": credentials.cert_file,
            "ssl_keyfile": credentials.key_file,
            "ssl_password": credentials.key_password,
        }
    return options | in_url | {"username": credentials.user, "password": credentials.password}, credentials


def _parse(url: str) -> dict[str, Any]:
    _, _, after_scheme = url.partition("://")
    login, _, _ = after_scheme.rpartition("@")
    if any(mark in login for mark in "/?#") and "password=" not in url:
        raise InputError("the password in the Redis URL must be percent-encoded", fix="or set SENSIEVE_REDIS_PASSWORD")
    try:
        return dict(parse_url(url))  # type: ignore[no-untyped-call]
    except ValueError:
        fix = "set SENSIEVE_REDIS, e.g. to redis://127.0.0.1:6379"
        raise InputError("the Redis URL is not valid", fix=fix) from None
