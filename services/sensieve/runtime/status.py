"""How a worker is, for its probes, its metrics and its log."""

import logging
import math

from sensieve.core.errors import KafkaTrouble, ServerError
from sensieve.core.text import printable
from sensieve.runtime.clock import SYSTEM_CLOCK, Clock
from sensieve.runtime.metrics import SERVERS, WorkerMetrics

STALLED_SECONDS = 120  # with no report for so long, a worker is dead; a first batch may compile for half a minute
BLOCKED_SECONDS = 10  # with no report for so long, it is not ready; a server may have stopped in mid-request
REMIND_SECONDS = 60  # between log lines about the same trouble

# After Kafka was away, sensors are still reconnecting. An empty partition then proves neither silence nor progress.
RECONNECT_SECONDS = 15

log = logging.getLogger(__name__)


class Status:
    """The poll loop reports to it on every turn, and the probes read it from their own threads."""

    def __init__(self, metrics: WorkerMetrics, clock: Clock = SYSTEM_CLOCK) -> None:
        self._metrics = metrics
        self._clock = clock
        self._not_ready: str | None = "starting"
        self._awaited_server: str | None = None
        # On the monotonic clock:
        self._reported_at = clock.monotonic()
        self._kafka_away_at = -math.inf
        self._paused_at = 0.0
        self._logged_at = 0.0

    @property
    def alive(self) -> bool:
        return self._clock.monotonic() - self._reported_at < STALLED_SECONDS

    @property
    def not_ready(self) -> str | None:
        """Why the worker is not ready, or None if it is."""
        if self._not_ready:
            return self._not_ready
        if self._clock.monotonic() - self._reported_at > BLOCKED_SECONDS:
            return "held up"
        return None

    @property
    def kafka_was_just_away(self) -> bool:
        return self._clock.monotonic() - self._kafka_away_at < RECONNECT_SECONDS

    def report(self, trouble: ServerError | None, waiting: str | None = None) -> None:
        """Note why the worker is paused, or what else it is `waiting` for, or that all is well.

        A pause is logged when it begins, once a minute while it lasts, and when it ends.
        """
        now = self._clock.monotonic()
        server = trouble.server if trouble else None
        self._reported_at = now
        self._not_ready = f"waiting for {server}" if trouble else waiting
        if KafkaTrouble.server in (server, self._awaited_server):
            self._kafka_away_at = now

        has_changed = server != self._awaited_server
        if trouble and (has_changed or now - self._logged_at >= REMIND_SECONDS):
            log.warning("paused: %s", printable(str(trouble)))
            self._logged_at = now
        if not has_changed:
            return

        if self._awaited_server is None:
            self._paused_at = now
        elif server is None:
            log.info("resumed after %.0f s", now - self._paused_at)
        self._awaited_server = server
        for name in SERVERS:
            self._metrics.paused.labels(name).set(1 if name == server else 0)
