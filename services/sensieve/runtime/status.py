"""How a worker is, for its probes, its metrics and its log."""

import logging
import math
import time

from sensieve.core.errors import ServerError
from sensieve.core.text import printable
from sensieve.runtime.metrics import SERVERS, WorkerMetrics

STALLED_SECONDS = 120  # without a report; a first batch may spend half a minute compiling kernels
HELD_UP_SECONDS = 10  # as by a server that has stopped in mid-request
REMIND_SECONDS = 60
# After Kafka was away, sensors are still reconnecting. An empty partition then proves neither silence nor progress.
RECONNECT_SECONDS = 15

log = logging.getLogger(__name__)


class Status:
    def __init__(self, metrics: WorkerMetrics) -> None:
        self._not_ready: str | None = "starting"
        self.kafka_away_at = -math.inf
        self._metrics = metrics
        self._reported = time.monotonic()
        self._paused_at = self._said_at = 0.0
        self._server: str | None = None

    @property
    def alive(self) -> bool:
        return time.monotonic() - self._reported < STALLED_SECONDS

    @property
    def not_ready(self) -> str | None:
        """Why, if so."""
        return self._not_ready or ("held up" if time.monotonic() - self._reported > HELD_UP_SECONDS else None)

    def report(self, trouble: ServerError | None, waiting: str | None = None) -> None:
        """A pause is logged when it begins, once a minute, and when it ends."""
        self._reported = now = time.monotonic()
        server = trouble.server if trouble else None
        self._not_ready = f"waiting for {server}" if trouble else waiting
        if "kafka" in (server, self._server):
            self.kafka_away_at = now
        if trouble and (server != self._server or now - self._said_at >= REMIND_SECONDS):
            log.warning("paused: %s", printable(str(trouble)))
            self._said_at = now
        if server != self._server:
            if self._server is None:
                self._paused_at = now
            elif server is None:
                log.info("resumed after %.0f s", now - self._paused_at)
            self._server = server
            for name in SERVERS:
                self._metrics.paused.labels(name).set(name == server)
