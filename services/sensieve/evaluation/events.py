"""Known events, and how alerts and scores compare with them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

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
    """A span of time in which something was really wrong with a sensor: a label, or an inserted fault."""

    sensor: int  # an index into the readings' `ids`
    first: int  # event time
    last: int  # event time, inclusive
    kind: str = ""


class Incident(NamedTuple):
    """An incident of one sensor, as it opened."""

    sensor: int  # an index into the readings' `ids`
    raised: int  # event time
    alert: Alert


@dataclass(frozen=True)
class Detection:
    """The scores and alerts that `sensieve detect` gives. The readings are sorted by sensor, and then by time."""

    ids: list[str]
    sensor: Array  # for each reading, an index into `ids`
    readings: Array  # SCORED
    alerts: list[Alert]

    @classmethod
    def of(cls, readings: Batch, config: Config) -> "Detection":
        """Run the readings through both stages."""
        steps = list(InProcessEngine(config).run(readings))
        sensor = np.concatenate([step.sensor for step in steps])
        scored = np.concatenate([step.readings for step in steps])
        alerts = [alert for step in steps for alert in step.alerts]
        order = np.argsort(sensor, kind="stable")
        return cls(readings.ids, sensor[order], scored.take(order), alerts)

    def span(self, sensor: int, first: int, last: int) -> slice:
        """Return the rows of a sensor's readings from the time `first` to the time `last`, inclusive."""
        own_start, own_stop = np.searchsorted(self.sensor, [sensor, sensor + 1])
        times = self.readings["time"][own_start:own_stop]
        start, stop = own_start + np.searchsorted(times, [first, last + 1])
        return slice(int(start), int(stop))

    def firing(self) -> list[Incident]:
        """Return the incidents of single sensors. Fleet alerts are left out."""
        code_of = {sensor_id: code for code, sensor_id in enumerate(self.ids)}
        return [
            Incident(code_of[alert.sensor_id], from_rfc3339(alert.raised_at), alert)
            for alert in self.alerts
            if alert.status == "firing" and alert.sensor_id
        ]


class Comparison(Struct):
    """How one detector did. These are the fields of `sensieve evaluate --json`; None means nothing to measure."""

    events: int
    caught: int
    false_alerts: int  # raised outside every event and its aftermath
    median_delay_seconds: float | None  # from the start of a caught event to its detection
    fnr: float | None  # the share of readings inside events that were not flagged
    fpr: float | None  # the share of scored readings outside events that were flagged
    caught_by_kind: dict[str, float]  # the share of each kind's events
    ttc_hours: float  # see `temporal_distances`
    ctt_hours: float
    td_hours: float  # the sum of those two
    detection_count: int  # how far the number of flags is from that of events


def subjects(readings: Batch, config: Config) -> list[int]:
    """Return, for each of `readings.ids`, the index of what is judged: the sensor itself, or its machine.

    This appends each machine's name to `readings.ids`, unless it is there already.
    """
    ids = readings.ids
    code_of = {name: code for code, name in enumerate(ids)}
    machine_of: dict[int, int] = {}
    if config.machines:
        codes, first_rows = np.unique(readings.sensor, return_index=True)
        for code, first_row in zip(codes.tolist(), first_rows.tolist(), strict=True):
            place = config.channel_of(ids[code], readings.context_at(first_row))
            if place:
                machine, _channel = place
                machine_of[code] = code_of.setdefault(machine, len(code_of))
    ids[:] = code_of
    return [machine_of.get(code, code) for code in range(len(ids))]


def compare(detection: Detection, events: Sequence[Event]) -> Comparison:
    """Measure a detection against the known events.

    An event is caught by an alert raised within it, or by a flagged reading within it, which may have joined an
    incident that was already open.
    """
    raised: dict[int, list[int]] = defaultdict(list)  # the times of each sensor's alerts
    for incident in detection.firing():
        raised[incident.sensor].append(incident.raised)

    delays = []
    is_caught_by_kind: dict[str, list[bool]] = defaultdict(list)
    for event in events:
        detected = _time_of_detection(detection, event, raised[event.sensor])
        is_caught_by_kind[event.kind].append(detected is not None)
        if detected is not None:
            delays.append((detected - event.first) / SECOND)

    score = detection.readings["score"]
    is_flagged = score >= 1
    is_inside = np.zeros(len(score), bool)
    for event in events:
        is_inside[detection.span(event.sensor, event.first, event.last)] = True
    is_normal = ~is_inside & ~np.isnan(score)

    ttc, ctt = _distances_of_all_sensors(detection, events)
    return Comparison(
        events=len(events),
        caught=len(delays),
        false_alerts=_count_false_alerts(detection, events, raised),
        median_delay_seconds=float(np.median(delays)) if delays else None,
        fnr=1 - float(np.mean(is_flagged[is_inside])) if is_inside.any() else None,
        fpr=float(np.mean(is_flagged[is_normal])) if is_normal.any() else None,
        caught_by_kind={kind: float(np.mean(caught)) for kind, caught in sorted(is_caught_by_kind.items()) if kind},
        ttc_hours=ttc,
        ctt_hours=ctt,
        td_hours=ttc + ctt,
        detection_count=abs(len(events) - int(np.count_nonzero(is_flagged))),
    )


def temporal_distances(events: Sequence[Event], flags: Array, times: Array) -> tuple[float, float]:
    """Return TTC and CTT, the temporal distances of de Santis and Costa (their equation 10), in hours.

    TTC is the sum from each event to its nearest flag, and CTT the sum from each flag to its nearest event. `flags` and
    `times` are the times of one sensor's flagged readings and of all its readings. With no flag at all, each event
    counts the length of `times`.

    With events at 10:00 and 20:00 and one flag at 12:00, TTC is 2 + 8 and CTT is 2:

    >>> events = [Event(0, 10 * HOUR, 10 * HOUR), Event(0, 20 * HOUR, 20 * HOUR)]
    >>> temporal_distances(events, flags=np.array([12 * HOUR]), times=np.arange(24) * HOUR)
    (10.0, 2.0)
    """
    to_flags = 0.0
    to_nearest_event = np.full(len(flags), np.inf)
    for event in events:
        if len(flags):
            before = event.first - flags
            after = flags - event.last
            distances = np.maximum(np.maximum(before, after), 0)  # 0 for a flag inside the event
            to_flags += float(distances.min())
            to_nearest_event = np.minimum(to_nearest_event, distances)
        elif len(times):
            to_flags += float(np.ptp(times))
    return to_flags / HOUR, float(to_nearest_event.sum()) / HOUR


def _time_of_detection(detection: Detection, event: Event, raised: list[int]) -> int | None:
    """Return the time of the first alert or flagged reading within an event, or None if it was missed."""
    inside = detection.readings[detection.span(event.sensor, event.first, event.last)]
    flag_times: list[int] = inside["time"][inside["score"] >= 1].tolist()
    alert_times = [time for time in raised if event.first <= time <= event.last]
    return min(alert_times + flag_times, default=None)


def _count_false_alerts(detection: Detection, events: Sequence[Event], raised: dict[int, list[int]]) -> int:
    """Count the alerts that were raised outside every event of their sensor, and outside its aftermath."""
    excused: dict[int, set[int]] = defaultdict(set)
    for event in events:
        end = _end_of_aftermath(detection, event)
        excused[event.sensor].update(time for time in raised[event.sensor] if event.first <= time <= end)

    count = 0
    for sensor, times in raised.items():
        count += len([time for time in times if time not in excused[sensor]])
    return count


def _end_of_aftermath(detection: Detection, event: Event) -> int:
    later = detection.readings["time"][detection.span(event.sensor, event.last + 1, NEVER)]
    return int(later[:AFTERMATH_READINGS].max(initial=event.last))


def _distances_of_all_sensors(detection: Detection, events: Sequence[Event]) -> tuple[float, float]:
    """Return TTC and CTT, summed over the sensors that have events."""
    events_by_sensor: dict[int, list[Event]] = defaultdict(list)
    for event in events:
        events_by_sensor[event.sensor].append(event)

    ttc = 0.0
    ctt = 0.0
    for sensor, own_events in events_by_sensor.items():
        readings = detection.readings[detection.span(sensor, -NEVER, NEVER)]
        flags = readings["time"][readings["score"] >= 1]
        to_flags, to_events = temporal_distances(own_events, flags, readings["time"])
        ttc += to_flags
        ctt += to_events
    return ttc, ctt
