"""A source that is being re-keyed: what outlasts a failure, or a change of its topics."""

import logging
import time

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.errors import ServerError
from sensieve.core.text import printable
from sensieve.formats.streams.decoders import decoder_for
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.types import Topic
from sensieve.runtime.metrics import ContentMetrics
from sensieve.runtime.status import REMIND_SECONDS
from sensieve.worker.rejects import Rejects

GROUP = "sources"  # the short name of the consumer group under which the offsets of all sources are committed

log = logging.getLogger(__name__)


class RelayedSource:
    """One source's settings, its decoder and its counts, and whether it is paused."""

    def __init__(self, settings: Source, config: Config, cluster: Cluster, metrics: ContentMetrics) -> None:
        self.settings = settings
        self.label = settings.topic  # in the log and in the metrics
        self.config = config
        self.metrics = metrics
        self.cluster = cluster  # the worker's, for Sensieve's own topics
        self.unprefixed = Cluster(config.settings, prefixed=False)  # for the source's topics, by their full names
        self.group = cluster.name(GROUP)
        self.decode = decoder_for(settings, config)
        self.rejects = Rejects(cluster, settings.topic, metrics)
        self.trouble: ServerError | None = None  # why it is paused
        self._last_warning: str | None = None
        self._warned_at = 0.0

    def topics(self) -> dict[str, Topic]:
        """Ask Kafka which topics belong to the source now."""
        return self.unprefixed.describe(self.unprefixed.matching(self.settings))

    def warn(self, text: str) -> None:
        """Log a warning. While it stays the same, it is repeated only every REMIND_SECONDS."""
        now = time.monotonic()
        if text != self._last_warning or now - self._warned_at >= REMIND_SECONDS:
            self._last_warning = text
            self._warned_at = now
            log.warning("source %s: %s", self.label, text)

    def note_paused(self, trouble: ServerError) -> None:
        self.trouble = trouble
        self.warn(f"paused: {printable(str(trouble))}")

    def note_working(self) -> None:
        """End the pause, if there is one."""
        if self.trouble:
            log.info("source %s: resumed", self.label)
            self.trouble = None
            self._last_warning = None
            self.update_paused_gauge()

    def update_paused_gauge(self) -> None:
        self.metrics.source_paused.labels(self.label).set(1 if self.trouble else 0)

    def clear_gauges(self) -> None:
        """Set the source's gauges to 0, for when this worker stops re-keying it."""
        for gauge in self.metrics.source_lag, self.metrics.source_waiting, self.metrics.source_paused:
            gauge.labels(self.label).set(0)
        self.metrics.note_rejected_share(self.label, 0)
