"""The connection to Redis, and its failures in plain words."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from sensieve.config import Settings
from sensieve.errors import InputError, SensieveError

FORMAT = 1  # of everything that is stored; docs/architecture.md describes it
CONNECT_SECONDS = 5
REPLY_SECONDS = 60  # a large checkpoint is one long step


class Connection:
    def __init__(self, settings: Settings) -> None:
        self.prefix = settings.prefix
        try:
            self._client = redis.Redis.from_url(
                settings.redis.url,
                socket_connect_timeout=CONNECT_SECONDS,
                socket_timeout=REPLY_SECONDS,
                retry=Retry(NoBackoff(), 0),
                health_check_interval=30,
            )
        except ValueError:
            raise InputError("the Redis URL is not valid; set SENSIEVE_REDIS, e.g. to redis://127.0.0.1:6379") from None
        # Not the URL itself, which may hold a password.
        where = self._client.connection_pool.connection_kwargs
        self._address = where.get("path") or f"{where.get('host', 'localhost')}:{where.get('port', 6379)}"
        with self.use() as client:
            client.ping()

    @contextmanager
    def use(self) -> Iterator[Any]:
        try:
            yield self._client
        except redis.AuthenticationError:
            raise SensieveError(
                f"Redis at {self._address} refused the password; correct it in SENSIEVE_REDIS"
            ) from None
        except (redis.ConnectionError, redis.TimeoutError, redis.InvalidResponse):
            raise SensieveError(
                f"cannot reach Redis at {self._address}; start it (make servers) or set SENSIEVE_REDIS"
            ) from None
        except redis.RedisError as error:
            raise SensieveError(f"Redis at {self._address} refused a command: {error}") from None


def check_format(stored: bytes | None, key: str) -> None:
    if stored is not None and int(stored) > FORMAT:
        raise SensieveError(
            f"{key} in Redis has format {int(stored)}, and this Sensieve reads up to {FORMAT}; upgrade Sensieve"
        )
