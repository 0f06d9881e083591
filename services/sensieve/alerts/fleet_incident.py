"""A fleet-wide event as one incident."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct, msgpack
from msgspec.structs import replace

from sensieve import detectors
from sensieve.alerts.incidents import alert_id
from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.text import format_number
from sensieve.core.times import rfc3339
from sensieve.protocol.news import LASTING_CALM
from sensieve.protocol.records import Alert

CALM_WINDOWS = 6  # without the event, before it is over
FLEET_SHARE = 0.3  # of the sensors that are reporting: this many make an event, and it scores 1
CRITICAL_SHARE = 0.6
RATIO, AMOUNT, SIGMAS = range(3)


@dataclass(frozen=True)
class Event:
    """One moment of a fleet-wide event."""

    flag: int  # the index of a flagged reading that it bears on, or -1
    due: int
    until: int  # when these readings are no longer their sensors' latest
    lasting: bool  # a sensor has just taken it for its new level
    side: int
    affected: int
    sensors: int
    move: float
    model: int  # what `move` is: RATIO, AMOUNT or SIGMAS
    worst: list[str]


class _Open(Struct):
    alert: Alert
    last: int
    over: int  # the moment after which it has ended


class FleetIncident:
    """It opens with the first flag that an event could clear, so an event is never swallowed."""

    def __init__(self, fleet: str, fields: Fields) -> None:
        self._fleet = fleet
        self._open = msgpack.decode(fields["fleet_incident"], type=_Open) if "fleet_incident" in fields else None

    def __len__(self) -> int:
        return int(self._open is not None)

    def update(self, events: Sequence[Event], readings: Array) -> list[tuple[int, Alert]]:
        alerts = []
        dues = readings["due"][readings["warm"]]
        for event in events:
            alerts += self._end(dues, event.due)
            if self._open is None and event.flag >= 0:
                self._open = _Open(self._fire(event, readings), event.due, event.due)
                alerts.append((event.due, self._open.alert))
            if self._open is not None:
                calm = max(CALM_WINDOWS * (event.until - event.due), event.lasting * LASTING_CALM)
                self._open.last = event.due
                self._open.over = max(self._open.over, event.due + calm)
                if event.affected / event.sensors > (self._open.alert.share or 0):
                    self._open.alert = _describe(self._open.alert, event)
        return alerts + self._end(dues, int(dues[-1])) if len(dues) else alerts

    def firing(self) -> list[Alert]:
        return [] if self._open is None else [self._open.alert]

    def snapshot(self) -> Changes:
        return {"fleet_incident": None if self._open is None else msgpack.encode(self._open)}

    def take_changes(self) -> Changes:
        return self.snapshot()

    def _end(self, dues: Array, now: int) -> list[tuple[int, Alert]]:
        if self._open is None or now <= self._open.over:
            return []
        ended = self._open
        self._open = None
        when = int(dues[np.searchsorted(dues, ended.over, side="right")])
        return [(when, replace(ended.alert, status="resolved", ended_at=rfc3339(ended.last)))]

    def _fire(self, event: Event, readings: Array) -> Alert:
        raised_at = rfc3339(readings["time"][event.flag])
        share = event.affected / event.sensors
        alert = Alert(
            id=alert_id(self._fleet, None, "fleet", raised_at),
            sensor_id=None,
            fleet=self._fleet,
            kind="fleet",
            severity="critical" if share >= CRITICAL_SHARE else "warning",
            started_at=raised_at,
            raised_at=raised_at,
            score=max(1.0, share / FLEET_SHARE),
            detector=detectors.name_in(readings[event.flag]),
            reason="",
        )
        return _describe(alert, event)


def _describe(alert: Alert, event: Event) -> Alert:
    share = event.affected / event.sensors
    size = abs(event.move)
    by = {RATIO: f"{size:.0%}", AMOUNT: format_number(size, 0), SIGMAS: f"{size:.0f} standard deviations"}[event.model]
    reason = (
        f"Fleet-wide: {event.affected:,} of {event.sensors:,} sensors ({share:.0%}) are "
        f"{'high' if event.side > 0 else 'low'} together, typically by {by}; the worst are {', '.join(event.worst)}."
    )
    return replace(alert, reason=reason, share=share, worst=event.worst)
