"""The connection to Redis, and its failures in plain words."""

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
from sensieve.core.errors import InputError, RedisTrouble, SensieveError
from sensieve.core.state.fields import FORMAT
from sensieve.net.credentials import Credentials, explain_tls
from sensieve.store.slots import Node, Slots

LARGE_ARGUMENT = 4096  # bytes; smaller ones are joined one by one
CONNECT_SECONDS = 5
REPLY_SECONDS = 60  # a large checkpoint is one long step


class _Packer(PythonRespSerializer):
    """Hiredis holds the GIL while it copies a checkpoint, and so delays the readings. A large join does not."""

    def pack(self, *args: Any) -> list[bytes | memoryview]:
        pieces = super().pack(*args)  # type: ignore[no-untyped-call]
        lent = memoryview in map(type, pieces)  # and too large to copy
        return list(pieces) if lent else [b"".join(pieces)]


class Connection:
    def __init__(self, settings: Settings) -> None:
        self.prefix = settings.prefix
        options, self._credentials = _options(settings)
        # Not the URL itself, which may hold a password.
        self.address = options.get("path") or f"{options.get('host', 'localhost')}:{options.get('port', 6379)}"
        self.tls = options.get("connection_class") is redis.SSLConnection
        self.has_password = bool(self._credentials.password)
        self._options, self._clients = options, dict[tuple[Node | None, bool], Any]()
        self._slots: Slots | None = None
        self._stale = False
        try:
            with self._explained():
                self._client(None, quick=True).ping()
                self._find_slots()
        except (TypeError, AttributeError):
            raise InputError("the Redis URL has an option that is not known; correct SENSIEVE_REDIS") from None

    @property
    def nodes(self) -> list[Node]:
        """The primaries, if it is a cluster."""
        return sorted(set(self._slots.nodes)) if self._slots else []

    @contextmanager
    def use(self, key: str, *, quick: bool = False) -> Iterator[Any]:
        """A client for the keys in this one's slot. A `quick` one gives up on a reply after a few seconds."""
        with self._explained():
            if self._stale:
                self._find_slots()
            yield self._client(self._slots.node_of(key) if self._slots else None, quick=quick)

    def keys(self, pattern: str) -> set[str]:
        with self._explained():
            clients = (self._client(node, quick=False) for node in self.nodes or [None])  # type: ignore[list-item]
            return {key.decode() for client in clients for key in client.scan_iter(pattern, count=1000)}

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """In a cluster, any failure may mean that a slot has moved. The caller tries again, and then finds it."""
        try:
            yield
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            self._stale = self._slots is not None
            raise RedisTrouble(self._explain(error)) from None

    def _client(self, node: Node | None, *, quick: bool) -> Any:
        if (node, quick) not in self._clients:
            options: dict[str, Any] = self._options | ({"host": node[0], "port": node[1]} if node else {})
            options |= {"socket_timeout": CONNECT_SECONDS} if quick else {}
            packer = _Packer(LARGE_ARGUMENT, redis.ConnectionPool(**options).get_encoder().encode)
            pool = redis.ConnectionPool(**options, command_packer=packer)
            self._clients[node, quick] = client = redis.Redis(connection_pool=pool)
            client.set_response_callback("CLUSTER", lambda reply, **_: reply)
        return self._clients[node, quick]

    def _find_slots(self) -> None:
        """From the first node that answers."""
        for node in (candidates := [None, *self.nodes]):
            try:
                reply = self._client(node, quick=True).execute_command("CLUSTER", "SLOTS")
            except redis.ResponseError:  # it is no cluster, or this user may not ask
                reply = []
            except redis.RedisError:
                if node == candidates[-1]:
                    raise
                continue
            if reply:
                self._slots = Slots.parse(reply, node[0] if node else self._options.get("host", "localhost"))
            self._stale = False
            return

    def _explain(self, error: Exception) -> str:
        server = f"Redis at {self.address}"
        said = self._credentials.scrub(error)
        if isinstance(error, redis.AuthenticationError):
            if not self.has_password:
                return f"{server} needs a password; set SENSIEVE_REDIS_PASSWORD"
            return f"{server} refused the user or the password; correct SENSIEVE_REDIS_USER and SENSIEVE_REDIS_PASSWORD"
        if isinstance(error, redis.exceptions.AskError):
            cure = "" if self._slots else "; allow this user +cluster|slots"
            return f"{server} is a cluster, in which a slot has moved or is moving{cure}"
        if isinstance(error, redis.BusyLoadingError):
            return f"{server} is still loading its data"
        if not isinstance(error, redis.ConnectionError | redis.TimeoutError | redis.InvalidResponse):
            # A transaction's error quotes the command, which is a page of state.
            return f"{server} refused a command: {said.rpartition('caused error: ')[2][:300]}"
        if cause := explain_tls(said, "redis"):
            return f"{server} {cause}"
        if re.search("reset by peer|closed by server|Broken pipe|SSL|EOF|handshake", said):
            if self.tls:
                return f"{server} hung up; give it a client certificate in redis.cert_file, or without TLS use redis://"
            return f"{server} hung up; if it uses TLS, begin its URL with rediss://"
        return f"cannot reach {server}; start it (make servers) or set SENSIEVE_REDIS"


def _options(settings: Settings) -> tuple[dict[str, Any], Credentials]:
    url = settings.redis.url
    credentials = Credentials.load("redis", settings.redis)
    if any(mark in url.partition("://")[2].rpartition("@")[0] for mark in "/?#") and "password=" not in url:
        raise InputError("the password in the Redis URL must be percent-encoded; or set SENSIEVE_REDIS_PASSWORD")
    try:
        given = dict(parse_url(url))  # type: ignore[no-untyped-call]
    except ValueError:
        raise InputError("the Redis URL is not valid; set SENSIEVE_REDIS, e.g. to redis://127.0.0.1:6379") from None
    credentials = replace(
        credentials,
        user=credentials.user or given.get("username"),
        password=credentials.password or given.get("password"),
    )
    options: dict[str, Any] = {
        "socket_connect_timeout": CONNECT_SECONDS,
        "socket_timeout": REPLY_SECONDS,
        "retry": Retry(NoBackoff(), 0),
        "health_check_interval": 30,
    }
    if credentials.has_certificates:
        if given.get("connection_class") is not redis.SSLConnection:
            raise InputError("redis.ca_file and cert_file are for TLS; begin the Redis URL with rediss://")
        credentials.tls()
        options |= {
            "ssl_ca_certs": credentials.ca_file,
            "ssl_certfile": credentials.cert_file,
            "ssl_keyfile": credentials.key_file,
            "ssl_password": credentials.key_password,
        }
    return options | given | {"username": credentials.user, "password": credentials.password}, credentials


def check_format(stored: bytes | None, key: str) -> None:
    if stored is not None and not stored.isdigit():
        raise SensieveError(f"{key} in Redis was not written by Sensieve; delete it, or choose another prefix")
    if stored is not None and int(stored) > FORMAT:
        raise SensieveError(
            f"{key} in Redis has format {int(stored)}, and this Sensieve reads up to {FORMAT}; upgrade Sensieve"
        )
