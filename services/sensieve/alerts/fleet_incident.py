"""A fleet-wide event as one incident. `context/evidence/fleet_events.py` finds the events."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import field, msgpack
from msgspec.structs import replace

from sensieve import detectors
from sensieve.alerts.incidents import TimedAlert, alert_id
from sensieve.core.arrays import Array, Row
from sensieve.core.state.fields import Changes, Fields, StoredStruct
from sensieve.core.text import format_number
from sensieve.core.times import rfc3339
from sensieve.protocol.news import LASTING_CALM
from sensieve.protocol.records import Alert

CALM_WINDOWS = 6  # without the event, before it is over
FLEET_SHARE = 0.3  # of the sensors that are reporting: this many make an event, and it scores 1
CRITICAL_SHARE = 0.6

# The measures of how far an event moves a sensor.
RATIO = 0  # a share of its usual value
AMOUNT = 1  # in its own unit
SIGMAS = 2  # in its detector's standard deviations
MEASURES = 3


@dataclass(frozen=True, kw_only=True)
class Event:
    """One moment of a fleet-wide event."""

    first_flag: int | None  # the index of the first flagged reading that it bears on, if there is one
    due: int
    until: int  # when these readings are no longer their sensors' latest
    lasting: bool  # a sensor has just taken it for its new level
    side: int  # 1 for up, -1 for down
    affected: int  # sensors that have moved to that side
    sensors: int  # that have reported
    move: float  # the typical one
    measure: int  # what `move` is: RATIO, AMOUNT or SIGMAS
    worst: list[str]  # the sensors with the highest scores

    @property
    def share(self) -> float:
        return self.affected / self.sensors


class _OpenIncident(StoredStruct):
    alert: Alert  # as it fired, but for the reason, the share and the worst, which are those of its peak
    last_event: int = field(name="last")  # the latest moment of the event
    over_after: int = field(name="over")  # it has ended if this moment passes without another


class FleetIncident:
    """The one incident that a fleet as a whole can have open.

    It opens with the first flag that an event could clear, so an event never goes unreported.
    """

    def __init__(self, fleet: str, fields: Fields) -> None:
        self._fleet = fleet
        self._open: _OpenIncident | None = None
        if "fleet_incident" in fields:
            self._open = msgpack.decode(fields["fleet_incident"], type=_OpenIncident)

    def __len__(self) -> int:
        """Return how many are open."""
        return 0 if self._open is None else 1

    def update(self, events: Sequence[Event], readings: Array) -> list[TimedAlert]:
        """Open, prolong and end the incident by the events that were found in these readings, and return the alerts."""
        alerts = []
        moments = readings["due"][readings["warm"]]
        for event in events:
            alerts += self._end_if_over(event.due, moments)
            if self._open is None and event.first_flag is not None:
                alert = self._new_alert(event, readings[event.first_flag])
                self._open = _OpenIncident(alert, last_event=event.due, over_after=event.due)
                alerts.append(TimedAlert(event.due, alert))
            if self._open is not None:
                _prolong(self._open, event)
        if len(moments):
            alerts += self._end_if_over(int(moments[-1]), moments)
        return alerts

    def firing(self) -> list[Alert]:
        """Return the incident's alert, if it is open."""
        return [] if self._open is None else [self._open.alert]

    def snapshot(self) -> Changes:
        return {"fleet_incident": None if self._open is None else msgpack.encode(self._open)}

    def take_changes(self) -> Changes:
        return self.snapshot()

    def _end_if_over(self, now: int, moments: Array) -> list[TimedAlert]:
        """Resolve the incident if it is over by `now`, as of the first of these moments that shows it."""
        incident = self._open
        if incident is None or now <= incident.over_after:
            return []
        self._open = None
        first_after = np.searchsorted(moments, incident.over_after, side="right")
        resolved = replace(incident.alert, status="resolved", ended_at=rfc3339(incident.last_event))
        return [TimedAlert(int(moments[first_after]), resolved)]

    def _new_alert(self, event: Event, flag: Row) -> Alert:
        raised_at = rfc3339(flag["time"])
        return Alert(
            id=alert_id(self._fleet, None, "fleet", raised_at),
            sensor_id=None,
            fleet=self._fleet,
            kind="fleet",
            severity="critical" if event.share >= CRITICAL_SHARE else "warning",
            started_at=raised_at,
            raised_at=raised_at,
            score=max(1.0, event.share / FLEET_SHARE),
            detector=detectors.name_in(flag),
            reason=_reason(event),
            share=event.share,
            worst=event.worst,
        )


def _prolong(incident: _OpenIncident, event: Event) -> None:
    """Keep the incident open for a while after this moment, and describe it by this moment if that is its peak."""
    window = event.until - event.due
    calm = CALM_WINDOWS * window
    if event.lasting:
        calm = max(calm, LASTING_CALM)
    incident.last_event = event.due
    incident.over_after = max(incident.over_after, event.due + calm)

    if event.share > (incident.alert.share or 0):
        incident.alert = replace(incident.alert, reason=_reason(event), share=event.share, worst=event.worst)


def _reason(event: Event) -> str:
    who = f"{event.affected:,} of {event.sensors:,} sensors ({event.share:.0%})"
    side = "high" if event.side > 0 else "low"
    size = _size_text(abs(event.move), event.measure)
    worst = ", ".join(event.worst)
    return f"Fleet-wide: {who} are {side} together, typically by {size}; the worst are {worst}."


def _size_text(size: float, measure: int) -> str:
    """Return the size of a move in words.

    >>> _size_text(0.4, RATIO), _size_text(12.5, AMOUNT), _size_text(6.2, SIGMAS)
    ('40%', '12.5', '6 standard deviations')
    """
    if measure == RATIO:
        return f"{size:.0%}"
    if measure == AMOUNT:
        return format_number(size, 0)
    return f"{size:.0f} standard deviations"
