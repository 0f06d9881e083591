"""Every metric of the workers. The number of series has a cap, however many sensors there are."""

from collections.abc import Iterable, Mapping, Sequence
from heapq import nlargest
from typing import TypeVar

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    PlatformCollector,
    ProcessCollector,
    disable_created_metrics,
)

RECOVERIES = ("redis_lost", "fenced", "topic_recreated", "partitions_added", "retention", "truncated", "client_failed")
MOST_SHOWN = 100  # machines
SERVERS = ("kafka", "redis", "registry")
SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)

Metric = TypeVar("Metric", Counter, Gauge)


def _at_zero(metric: Metric, labels: Mapping[str, Iterable[str]]) -> Metric:
    """Each label value is there from the start, so that a rate sees its first rise."""
    for values in labels.values():
        for value in values:
            metric.labels(value)
    return metric


class WorkerMetrics:
    def __init__(self, reject_causes: Iterable[str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        PlatformCollector(registry=self.registry)
        self.records = self._counter("records", "Kafka records consumed.")
        self.rejected = self._counter("rejected", "Records sent to the rejected topic.", cause=reject_causes)
        self._shares: dict[str, float] = {}
        self._rejected_share = self._gauge(
            "rejected_share", "The highest share of rejects over a stretch of the last minute."
        )
        self.paused = self._gauge("paused", "1 while the worker waits for this server.", server=SERVERS)
        self.recoveries = self._counter("recoveries", "Failures that the worker has recovered from.", cause=RECOVERIES)
        self.lost = self._counter("lost_records", "Offsets that retention removed before they were read.")
        self.lag = self._gauge("lag_records", "Records not yet read in this worker's partitions.")
        self.partitions = self._gauge("partitions", "Partitions that this worker owns.")
        self.sensors = self._gauge("sensors", "Sensors known in this worker's partitions.")
        self.batch_time = self._histogram("batch", "Time to decode and judge one batch.")
        self.checkpoint_time = self._histogram("checkpoint", "Time to write one partition's checkpoint.")

    def note_rejected_share(self, topic: str, share: float) -> None:
        self._shares[topic] = share
        self._rejected_share.set(max(self._shares.copy().values()))  # each source has a thread

    def _counter(self, name: str, text: str, **labels: Iterable[str]) -> Counter:
        return _at_zero(Counter(f"sensieve_{name}", text, list(labels), registry=self.registry), labels)

    def _gauge(self, name: str, text: str, **labels: Iterable[str]) -> Gauge:
        return _at_zero(Gauge(f"sensieve_{name}", text, list(labels), registry=self.registry), labels)

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(f"sensieve_{name}_seconds", text, buckets=SECONDS, registry=self.registry)


class ContentMetrics(WorkerMetrics):
    def __init__(self, reject_causes: Iterable[str], skip_causes: Iterable[str], sources: Sequence[str]) -> None:
        super().__init__(reject_causes)
        self.readings = self._counter("readings", "Readings accepted and scored.")
        self.skipped = self._counter("skipped", "Readings that were read but not scored.", cause=skip_causes)
        self.flags = self._counter("flags", "Readings that the content stage scored 1 or more.")
        self.candidates = self._counter("candidates", "Readings forwarded to the context stage.")
        self.cleansed = self._counter("cleansed", "Records sent to the cleansed topic.")
        self.warming_up = self._gauge("sensors_warming_up", "Known sensors that are not scored yet.")
        self.strays = self._counter("stray_sensors", "Sensors that turned up in a second partition.")
        self.source_records = self._counter("source_records", "Records read for re-keying.", source=sources)
        self.source_readings = self._counter("source_readings", "Readings re-keyed.", source=sources)
        self.source_lag = self._gauge("source_lag_records", "Records not yet read for re-keying.", source=sources)
        self.source_held = self._gauge("source_held_readings", "Readings that wait for their turn.", source=sources)
        self.source_paused = self._gauge("source_paused", "1 while re-keying waits for a server.", source=sources)
        self._health = self._gauge("machine_health", "The smoothed score of the worst machines.", machine=())
        self._shown: set[str] = set()

    def set_health(self, indices: Mapping[str, float]) -> None:
        worst = set(nlargest(MOST_SHOWN, (name for name in indices if indices[name] >= 0), key=indices.__getitem__))
        for name in self._shown - worst:
            self._health.remove(name)
        for name in worst:
            self._health.labels(name).set(indices[name])
        self._shown = worst


class ContextMetrics(WorkerMetrics):
    def __init__(self, reject_causes: Iterable[str]) -> None:
        super().__init__(reject_causes)
        self.judged = self._counter("judged", "Candidates judged.")
        self.confirmed = self._counter("confirmed", "Flags that still score 1 or more after the context stage.")
        self.cleared = self._counter("cleared", "Flags that context explained.")
        self.raised = self._counter("raised", "Unflagged readings that context found anomalous.")
        self.alerts = self._counter("alerts", "Alerts sent.", status=("firing", "resolved"))
        self.replayed = self._counter("alerts_replayed", "Alerts that came about again, and were not sent again.")
        self.waiting = self._gauge("candidates_waiting", "Candidates that wait for other partitions.")
        self.incidents = self._gauge("open_incidents", "Incidents that have fired and not resolved.")
        self.profiles = self._gauge("profiles", "Profiles in this worker's fleets.")
