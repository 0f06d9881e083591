"""Chooses the few sensors, incidents and profiles that get series of their own."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from heapq import nlargest

import numpy as np

from sensieve.alerts.tracking import KINDS, ODD_KIND
from sensieve.context.fleet import Fleet
from sensieve.core.limits import MOST_SHOWN
from sensieve.runtime.metrics import ContextMetrics

BUSY_SHARE = 0.01  # of a worker's time


class TimeBudget:
    """Work whose cost grows with the fleet is done as often as a small share of the time allows."""

    def __init__(self) -> None:
        self._next = -math.inf

    def __call__(self, work: Callable[[], None]) -> None:
        if (now := time.monotonic()) >= self._next:
            began = time.thread_time()
            work()
            self._next = now + (time.thread_time() - began) / BUSY_SHARE


def show_fleets(fleets: Collection[Fleet], metrics: ContextMetrics) -> None:
    counts = sum((fleet.members.rows["open"].sum(axis=0, dtype=np.int64) for fleet in fleets), np.zeros(len(KINDS)))
    kinds = Counter(dict(zip(KINDS, counts.tolist(), strict=True)))
    kinds.update(anomaly=kinds.pop(KINDS[ODD_KIND]), fleet=sum(len(fleet.fleet_incident) for fleet in fleets))
    for kind, count in kinds.items():
        metrics.kinds.labels(kind).set(count)
    metrics.incidents.set(kinds.total())

    worst = nlargest(MOST_SHOWN, (each for fleet in fleets for each in _worst(fleet)), key=lambda each: each[0])
    alerts = [alert for fleet in fleets for alert in fleet.fleet_incident.firing()]
    alerts += [alert for _, fleet, row in worst for alert in fleet.incidents.open_for(row)]
    metrics.incident.show({(a.sensor_id or "", a.fleet, a.kind, a.severity, a.reason): [a.score] for a in alerts})
    metrics.bands.show(
        {(fleet.members.ids[row], "incident"): fleet.members.rows["latest"][row].tolist() for _, fleet, row in worst}
    )
    sizes = {
        (fleet.name, name): [size]
        for fleet in fleets
        for name, size in zip(
            fleet.profiles.names, np.bincount(fleet.members.rows["profile"])[1:].tolist(), strict=False
        )
    }
    metrics.members.show(dict(nlargest(MOST_SHOWN, sizes.items(), key=lambda pair: pair[1])))


def _worst(fleet: Fleet) -> Iterator[tuple[float, Fleet, int]]:
    """By the latest score, but never below that of a silence."""
    rows = np.flatnonzero(fleet.members.rows["open"].any(axis=1))
    scores = np.fmax(fleet.members.rows["latest"][rows, -1], 1.0)
    for index in np.argsort(-scores, kind="stable")[:MOST_SHOWN].tolist():
        yield float(scores[index]), fleet, int(rows[index])
