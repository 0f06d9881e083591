"""Known events, and how alerts and scores compare with them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.times import HOUR, NEVER, SECOND, from_rfc3339
from sensieve.engines.in_process import InProcessEngine
from sensieve.protocol.records import Alert, Batch

AFTERMATH_READINGS = 3  # an alert this soon after an event is neither a catch nor a false one


@dataclass(frozen=True)
class Event:
    sensor: int
    first: int
    last: int
    kind: str = ""


@dataclass(frozen=True)
class Detection:
    """What `sensieve detect` gives, by sensor and then by time."""

    ids: list[str]
    sensor: Array
    readings: Array  # SCORED
    alerts: list[Alert]

    @classmethod
    def of(cls, readings: Batch, config: Config) -> "Detection":
        steps = list(InProcessEngine(config).run(readings))
        sensor = np.concatenate([step.sensor for step in steps])
        order = np.argsort(sensor, kind="stable")
        rows = np.concatenate([step.readings for step in steps]).take(order)
        return cls(readings.ids, sensor[order], rows, [alert for step in steps for alert in step.alerts])

    def span(self, sensor: int, first: int, last: int) -> slice:
        """The rows of a sensor from `first` to `last`, inclusive."""
        low, high = np.searchsorted(self.sensor, [sensor, sensor + 1])
        start, stop = low + np.searchsorted(self.readings["time"][low:high], [first, last + 1])
        return slice(int(start), int(stop))

    def firing(self) -> list[tuple[int, int, Alert]]:
        """For each incident of a sensor: that sensor, the time it was raised, and its alert."""
        codes = {sensor_id: code for code, sensor_id in enumerate(self.ids)}
        return [
            (codes[a.sensor_id], from_rfc3339(a.raised_at), a)
            for a in self.alerts
            if a.status == "firing" and a.sensor_id
        ]


class Comparison(Struct):
    events: int
    caught: int
    false_alerts: int
    median_delay_seconds: float | None
    fnr: float | None
    fpr: float | None
    caught_by_kind: dict[str, float]
    ttc_hours: float
    ctt_hours: float
    td_hours: float
    detection_count: int


def temporal_distances(events: Sequence[Event], flags: Array, times: Array) -> tuple[float, float]:
    """In hours: the sums from each event to its nearest flag (TTC), and from each flag to its nearest event (CTT).

    This is equation 10 of de Santis and Costa. With no flag at all, each event counts the length of `times`.
    """
    to_flags = 0.0
    to_events = np.full(len(flags), np.inf)
    for event in events:
        distances = np.maximum(np.maximum(event.first - flags, flags - event.last), 0)
        to_flags += float(distances.min() if len(flags) else np.ptp(times) if len(times) else 0)
        to_events = np.minimum(to_events, distances)
    return to_flags / HOUR, float(to_events.sum()) / HOUR


def subjects(readings: Batch, config: Config) -> list[int]:
    """For each sensor, the index in `ids` of what is judged: itself, or its machine, which is added there."""
    ids = readings.ids
    codes = {name: code for code, name in enumerate(readings.ids)}
    judged = list(range(len(ids)))
    for code, first in zip(*np.unique(readings.sensor, return_index=True), strict=True) if config.machines else ():
        if place := config.channel_of(ids[code], readings.context_at(first)):
            judged[code] = codes.setdefault(place[0], len(codes))
    ids[:] = codes
    return judged + list(range(len(judged), len(ids)))


def compare(detection: Detection, events: Sequence[Event]) -> Comparison:
    """An event is caught by an alert raised within it, or by an anomalous reading that joins an open incident."""
    time = detection.readings["time"]
    score = detection.readings["score"]
    raised: dict[int, list[int]] = {}
    for sensor, when, _ in detection.firing():
        raised.setdefault(sensor, []).append(when)
    inside = np.zeros(len(time), bool)
    excused: set[tuple[int, int]] = set()
    delays: list[float] = []
    hits: dict[str, list[bool]] = {}
    for event in events:
        span = detection.span(event.sensor, event.first, event.last)
        inside[span] = True
        after = slice(span.stop, span.stop + AFTERMATH_READINGS)
        end = int(time[after][detection.sensor[after] == event.sensor].max(initial=event.last))
        near = [when for when in raised.get(event.sensor, ()) if event.first <= when <= end]
        excused.update((event.sensor, when) for when in near)
        found = [when for when in near if when <= event.last] + time[span][score[span] >= 1][:1].tolist()
        hits.setdefault(event.kind, []).append(bool(found))
        if found:
            delays.append((min(found) - event.first) / SECOND)
    normal = ~inside & ~np.isnan(score)
    ttc = ctt = 0.0
    by_sensor: dict[int, list[Event]] = {}
    for event in events:
        by_sensor.setdefault(event.sensor, []).append(event)
    for sensor, own in by_sensor.items():
        span = detection.span(sensor, -NEVER, NEVER)
        to_flags, to_events = temporal_distances(own, time[span][score[span] >= 1], time[span])
        ttc = ttc + to_flags
        ctt = ctt + to_events
    return Comparison(
        ttc_hours=ttc,
        ctt_hours=ctt,
        td_hours=ttc + ctt,
        detection_count=abs(len(events) - int(np.count_nonzero(score >= 1))),
        events=len(events),
        caught=len(delays),
        false_alerts=sum((sensor, when) not in excused for sensor, times in raised.items() for when in times),
        median_delay_seconds=float(np.median(delays)) if delays else None,
        fnr=1 - float(np.mean(score[inside] >= 1)) if inside.any() else None,
        fpr=float(np.mean(score[normal] >= 1)) if normal.any() else None,
        caught_by_kind={kind: float(np.mean(found)) for kind, found in sorted(hits.items()) if kind},
    )
