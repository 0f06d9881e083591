"""The keys that say where each server is, and how to log in; docs/operating/security.md describes the logins."""

from typing import Annotated, Literal

from msgspec import Meta

from sensieve.config.section import Positive, Section
from sensieve.core.times import SECOND, parse_duration

ReceiverName = Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,40}\Z")]
LabelName = Annotated[str, Meta(pattern=r"^[a-zA-Z_][a-zA-Z0-9_]*\Z")]


class Access(Section):
    """How to log in to a server. Passwords themselves are never settings; see credentials.py."""

    user: str | None = None
    password_file: str | None = None
    ca_file: str | None = None  # the authority to trust, in place of the system's
    cert_file: str | None = None  # a client certificate
    key_file: str | None = None  # its key
    key_password_file: str | None = None  # for an encrypted key


class KafkaSection(Access, kw_only=True):
    """The `[kafka]` table."""

    servers: str = "127.0.0.1:9092"  # host:port, or several with commas
    partitions: Annotated[int, Meta(ge=1, le=10_000)] = 4  # of the topics that Sensieve creates
    session_timeout: str = "10s"  # how long a dead worker keeps its partitions
    tls: bool = False
    sasl: str | None = None  # the mechanism, such as PLAIN

    def __post_init__(self) -> None:
        self._check_durations("session_timeout")
        if not SECOND <= parse_duration(self.session_timeout) <= 30 * SECOND:
            raise ValueError("session_timeout must be from 1s to 30s")


class RedisSection(Access, kw_only=True):
    """The `[redis]` table."""

    url: str = "redis://127.0.0.1:6379/0"  # a server, or any node of a cluster
    checkpoint_every: str = "2s"  # the least time between checkpoints
    checkpoint_rate: Positive = 50.0  # MB a second that a worker writes, on average

    def __post_init__(self) -> None:
        self._check_durations("checkpoint_every")


class RegistrySection(Access, kw_only=True):
    """The `[registry]` table: the schema registry."""

    url: str | None = None


class ReceiverSettings(Access, kw_only=True):
    """One `[[receivers]]` table; docs/operating/notifications.md describes it."""

    kind: Literal["alertmanager", "webhook"]
    url: str
    name: ReceiverName | None = None  # in metrics, and in its consumer group
    secret_file: str | None = None  # webhook: holds its secret
    labels: dict[LabelName, str] | None = None  # Alertmanager: more labels
    resend: str | None = None  # Alertmanager: how often firing alerts are sent again
    hold: str | None = None  # Alertmanager: the least time for which an incident fires there

    def __post_init__(self) -> None:
        self._check_durations("resend", "hold")
        meaningless_keys = ("labels", "resend", "hold") if self.kind == "webhook" else ("secret_file",)
        key = self._first_set(meaningless_keys)
        if key:
            raise ValueError(f'{key} means nothing to the kind "{self.kind}"')
