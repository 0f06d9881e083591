"""Every metric of the workers. The number of series has a cap, however many sensors there are."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from itertools import islice
from typing import Any, TypeVar

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    PlatformCollector,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from sensieve.core.limits import MOST_SHOWN

RECOVERIES = ("redis_lost", "fenced", "topic_recreated", "partitions_added", "retention", "truncated", "client_failed")
SERVERS = ("kafka", "redis", "registry")
SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)
BAND = {
    "sensor_value": "The latest value of a sensor that is watched or has an open incident.",
    "sensor_expected": "What was expected of it.",
    "sensor_lower": "The lower edge of its band.",
    "sensor_upper": "The upper edge of its band.",
    "sensor_score": "Its score; 1 or more is anomalous.",
}

Metric = TypeVar("Metric", Counter, Gauge)


def _at_zero(metric: Metric, labels: Mapping[str, Iterable[str]]) -> Metric:
    """Each label value is there from the start, so that a rate sees its first rise."""
    for values in labels.values():
        for value in values:
            metric.labels(value)
    return metric


class CappedGauges(Collector):
    """Gauges for a changing set of at most MOST_SHOWN things. One that leaves the set has no series."""

    def __init__(self, registry: CollectorRegistry, labels: Sequence[str], texts: Mapping[str, str]) -> None:
        self._labels = labels
        self._texts = texts
        self._shown: dict[tuple[str, ...], Sequence[float]] = {}
        registry.register(self)

    def show(self, values: Mapping[Any, Sequence[float]]) -> None:
        """Replace all series. Each key is a tuple of label values, and has one number for each gauge."""
        self._shown = dict(islice(values.items(), MOST_SHOWN))

    def collect(self) -> Iterator[GaugeMetricFamily]:
        shown = self._shown
        for place, (name, text) in enumerate(self._texts.items()):
            family = GaugeMetricFamily(f"sensieve_{name}", text, labels=self._labels)
            for labels, numbers in shown.items():
                if math.isfinite(numbers[place]):
                    family.add_metric(labels, numbers[place])
            yield family


class _Metrics:
    """What every process has: a registry of its own, with the process's own metrics."""

    def __init__(self, service: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        PlatformCollector(registry=self.registry)
        info = Gauge("sensieve_info", "1, with what this process is.", ["stage", "version"], registry=self.registry)
        info.labels(service, version("sensieve")).set(1)

    def _counter(self, name: str, text: str, **labels: Iterable[str]) -> Counter:
        return _at_zero(Counter(f"sensieve_{name}", text, list(labels), registry=self.registry), labels)

    def _gauge(self, name: str, text: str, **labels: Iterable[str]) -> Gauge:
        return _at_zero(Gauge(f"sensieve_{name}", text, list(labels), registry=self.registry), labels)

    def _histogram(self, name: str, text: str, buckets: Sequence[float] = SECONDS) -> Histogram:
        return Histogram(f"sensieve_{name}_seconds", text, buckets=buckets, registry=self.registry)


class WorkerMetrics(_Metrics):
    """What both workers have."""

    def __init__(self, service: str, reject_causes: Iterable[str]) -> None:
        super().__init__(service)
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
        self.latency = self._histogram(
            "latency", "The age of a batch's first record once judged.", (*SECONDS, 30, 60, 300)
        )
        self.bands = CappedGauges(self.registry, ["sensor", "why"], BAND)
        self.checkpoint_bytes = self._counter("checkpoint_bytes", "State written to Redis.")
        self.checkpoint_time = self._histogram("checkpoint", "Time to write one partition's checkpoint.")

    def note_rejected_share(self, topic: str, share: float) -> None:
        """Show the highest share of rejects among the topics that this worker reads."""
        self._shares[topic] = share
        self._rejected_share.set(max(self._shares.copy().values()))  # each source has a thread


class ContentMetrics(WorkerMetrics):
    """The content worker's. `sources` are the topics that it re-keys."""

    def __init__(self, reject_causes: Iterable[str], skip_causes: Iterable[str], sources: Sequence[str]) -> None:
        super().__init__("content", reject_causes)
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
        self.source_waiting = self._gauge("source_held_readings", "Readings that wait for their turn.", source=sources)
        self.source_paused = self._gauge("source_paused", "1 while re-keying waits for a server.", source=sources)
        self.maintenance_windows = self._gauge("silences", "Maintenance windows that are open now.")
        self.health = CappedGauges(
            self.registry, ["machine"], {"machine_health": "The smoothed score of the worst machines."}
        )


class ContextMetrics(WorkerMetrics):
    """The context worker's."""

    def __init__(self, reject_causes: Iterable[str]) -> None:
        super().__init__("context", reject_causes)
        self.judged = self._counter("judged", "Candidates judged.")
        self.confirmed = self._counter("confirmed", "Flags that still score 1 or more after the context stage.")
        self.cleared = self._counter("cleared", "Flags that context explained.")
        self.raised = self._counter("raised", "Unflagged readings that context found anomalous.")
        self.alerts = self._counter("alerts", "Alerts sent.", status=("firing", "resolved"))
        self.replayed = self._counter("alerts_replayed", "Alerts that came about again, and were not sent again.")
        self.waiting = self._gauge("candidates_waiting", "Candidates that wait for other partitions.")
        self.incidents = self._gauge("open_incidents", "Incidents that have fired and not resolved.")
        self.profiles = self._gauge("profiles", "Profiles in this worker's fleets.")
        self.kinds = self._gauge("incidents", "Open incidents by kind.", kind=("anomaly", "stuck", "silent", "fleet"))
        labels = ["sensor", "fleet", "kind", "severity", "reason"]
        self.incident = CappedGauges(
            self.registry, labels, {"incident_score": "The worst open incidents, as they were raised."}
        )
        self.members = CappedGauges(
            self.registry, ["fleet", "profile"], {"profile_members": "Sensors in the largest profiles."}
        )


class NotifyMetrics(_Metrics):
    """Those of `sensieve notify`."""

    def __init__(self, receivers: Sequence[str]) -> None:
        super().__init__("notify")
        self.delivered = self._counter("notify_delivered", "Alert messages delivered.", receiver=receivers)
        self.failures = self._counter("notify_failures", "Attempts that failed, and are repeated.", receiver=receivers)
        self.lost = self._counter("notify_lost", "Messages that retention removed undelivered.", receiver=receivers)
        self.lag = self._gauge("notify_lag_records", "Messages not yet delivered.", receiver=receivers)
        self.failing = self._gauge("notify_failing", "1 while delivery waits for a server.", receiver=receivers)
