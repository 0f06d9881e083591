"""Chooses the few sensors, incidents and profiles that get series of their own in the metrics."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from heapq import nlargest
from typing import NamedTuple

import numpy as np

from sensieve.alerts.tracking import KINDS, LATEST_SCORE, ODD_KIND
from sensieve.context.fleet import Fleet
from sensieve.core.limits import MOST_SHOWN
from sensieve.runtime.clock import Clock
from sensieve.runtime.metrics import ContextMetrics

BUDGET_SHARE = 0.01  # of a worker's time


class TimeBudget:
    """Runs work whose cost grows with the fleet only as often as a small share of the worker's time allows."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._next_run = -math.inf

    def run_if_due(self, work: Callable[[], None]) -> None:
        now = self._clock.monotonic()
        if now < self._next_run:
            return
        began = time.thread_time()
        work()
        cost = time.thread_time() - began
        self._next_run = now + cost / BUDGET_SHARE


class _Troubled(NamedTuple):
    """A sensor with an open incident."""

    score: float
    fleet: Fleet
    row: int


def show_fleets(fleets: Collection[Fleet], metrics: ContextMetrics) -> None:
    """Set the context worker's gauges that need a look at every sensor."""
    _count_incidents(fleets, metrics)
    _show_worst_incidents(fleets, metrics)
    _show_largest_profiles(fleets, metrics)


def _count_incidents(fleets: Collection[Fleet], metrics: ContextMetrics) -> None:
    counts = Counter(dict.fromkeys([*KINDS, "fleet"], 0))
    for fleet in fleets:
        by_kind = fleet.members.rows["open"].sum(axis=0, dtype=np.int64)
        counts.update(dict(zip(KINDS, by_kind.tolist(), strict=True)))
        counts["fleet"] += len(fleet.fleet_incident)
    counts["anomaly"] += counts.pop(KINDS[ODD_KIND])  # as its alert says
    for kind, count in counts.items():
        metrics.kinds.labels(kind).set(count)
    metrics.incidents.set(counts.total())


def _show_worst_incidents(fleets: Collection[Fleet], metrics: ContextMetrics) -> None:
    troubled = (each for fleet in fleets for each in _most_troubled(fleet))
    alerts = [alert for fleet in fleets for alert in fleet.fleet_incident.firing()]
    bands = {}
    for _, fleet, row in nlargest(MOST_SHOWN, troubled, key=lambda each: each.score):
        alerts += fleet.incidents.open_for(row)
        bands[fleet.members.ids[row], "incident"] = fleet.members.rows["latest"][row].tolist()
    metrics.bands.show(bands)

    scores = {}
    for alert in alerts:
        scores[alert.sensor_id or "", alert.fleet, alert.kind, alert.severity, alert.reason] = [alert.score]
    metrics.incident.show(scores)


def _most_troubled(fleet: Fleet) -> Iterator[_Troubled]:
    """They go by their latest scores. A silent sensor has none, and counts as 1."""
    rows = np.flatnonzero(fleet.members.rows["open"].any(axis=1))
    scores = np.fmax(fleet.members.rows["latest"][rows, LATEST_SCORE], 1.0)
    for index in np.argsort(-scores, kind="stable")[:MOST_SHOWN].tolist():
        yield _Troubled(float(scores[index]), fleet, int(rows[index]))


def _show_largest_profiles(fleets: Collection[Fleet], metrics: ContextMetrics) -> None:
    sizes = {}
    for fleet in fleets:
        _unplaced, *placed = np.bincount(fleet.members.rows["profile"], minlength=1).tolist()
        for name, size in zip(fleet.profiles.names, placed, strict=False):
            sizes[fleet.name, name] = size
    largest = nlargest(MOST_SHOWN, sizes, key=sizes.__getitem__)
    metrics.members.show({labels: [sizes[labels]] for labels in largest})
