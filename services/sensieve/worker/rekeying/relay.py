"""The threads of a content worker that re-key sources, and which worker has which source."""

import threading
from contextlib import closing

from sensieve.config import Config
from sensieve.core.errors import ServerError
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.librdkafka_clients import Reader, Sender
from sensieve.runtime.metrics import ContentMetrics
from sensieve.worker.rekeying.copier import CONFIRM_SECONDS, Copier
from sensieve.worker.rekeying.relayed_source import RelayedSource

RETRY_SECONDS = 2
STOP_SECONDS = 2 * CONFIRM_SECONDS  # that a relay is given for its last commit


class Relay(threading.Thread):
    """Re-keys one source until `stopping` is set. It begins again when a server fails or the topics change."""

    def __init__(self, source: RelayedSource) -> None:
        super().__init__(name="relay", daemon=True)
        self.source = source
        self.stopping = threading.Event()
        self.crash: Exception | None = None  # what ended it, for the worker's own thread to raise

    def run(self) -> None:
        source = self.source
        with closing(source.unprefixed):
            while not self.stopping.is_set() and not self.crash:
                try:
                    self._copy_present_topics()
                except ServerError as trouble:
                    source.note_paused(trouble)
                    self.stopping.wait(RETRY_SECONDS)
                except Exception as error:
                    self.crash = error
                source.update_paused_gauge()
        source.clear_gauges()

    def _copy_present_topics(self) -> None:
        source = self.source
        topics = source.topics()
        if not topics:
            source.note_working()
            source.warn("no such topic yet, or this user may not see it")
            self.stopping.wait(RETRY_SECONDS)
            return
        with closing(Reader(source.cluster, source.group)) as reader, closing(Sender(source.cluster)) as sender:
            Copier(source, topics, reader, sender).run(self.stopping)


class Relays:
    """The relays of one content worker. Only the worker's own thread calls this.

    Source N is relayed by whoever has partition N of the content stage's topic, counting round if there are more
    sources than partitions. If two workers relay a source for a moment, that only repeats some readings.
    """

    def __init__(self, config: Config, cluster: Cluster, metrics: ContentMetrics) -> None:
        self._sources = [source for source in config.settings.sources if source.rekey]
        self._config = config
        self._cluster = cluster
        self._metrics = metrics
        self._running: dict[int, Relay] = {}  # by the source's number
        self._stopping: list[Relay] = []

    @property
    def trouble(self) -> ServerError | None:
        """Why one of the relays is paused, or None if none is."""
        for relay in self._running.values():
            trouble = relay.source.trouble
            if trouble:
                return trouble
        return None

    def follow(self, partitions: frozenset[int]) -> None:
        """Start and stop relays to match the partitions that the worker owns. If one has crashed, raise its error."""
        for number in range(len(self._sources)):
            deciding_partition = number % self._cluster.partitions("readings")
            is_ours = deciding_partition in partitions
            if is_ours and number not in self._running:
                self._start(number)
            elif not is_ours and number in self._running:
                self._begin_to_stop(number)

        for relay in self._running.values():
            if relay.crash:
                raise relay.crash

    def stop(self) -> None:
        """Stop all relays, and wait for their last commits."""
        self.follow(frozenset())
        for relay in self._stopping:
            relay.join(STOP_SECONDS)

    def _start(self, number: int) -> None:
        source = RelayedSource(self._sources[number], self._config, self._cluster, self._metrics)
        self._running[number] = Relay(source)
        self._running[number].start()

    def _begin_to_stop(self, number: int) -> None:
        relay = self._running.pop(number)
        relay.stopping.set()
        self._stopping = [earlier for earlier in self._stopping if earlier.is_alive()]
        self._stopping.append(relay)
