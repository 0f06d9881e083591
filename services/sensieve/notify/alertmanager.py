"""Sends incidents as Alertmanager's alerts: https://prometheus.io/docs/alerting/latest/alerts_api/

Alertmanager keeps no alert through a restart, and resolves one whose `endsAt` passes. So the incidents that fire are
kept here and in Redis, and sent again and again.
"""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec

from sensieve.config.settings import ReceiverSettings, Settings
from sensieve.core.times import SECOND, from_rfc3339, parse_duration, rfc3339
from sensieve.notify.receiver import Receiver
from sensieve.protocol.records import Alert
from sensieve.runtime.clock import wall_clock
from sensieve.store.connection import Connection
from sensieve.store.notified import IncidentAlerts, NotifiedIncidents

PATH = "/api/v2/alerts"
DEFAULT_RESEND = "60s"
DEFAULT_HOLD = "40s"
MOST_AT_ONCE = 1000  # incidents in one post

# A firing alert ends this many times `resend` ahead, as in Prometheus. So a post that fails resolves nothing.
LIFETIME_IN_RESENDS = 4

# "Now" is sent as this much earlier. An end that is still ahead by Alertmanager's clock would not replace a later one.
CLOCK_ERROR = 5 * SECOND

# The fields of an alert that become labels, and those that become annotations.
LABEL_FIELDS = ("sensor_id", "fleet", "profile", "kind", "severity", "detector")
NUMBER_FIELDS = ("value", "expected", "lower", "upper", "score", "share")


@dataclass
class _Incident:
    """An incident whose end Alertmanager has not been told yet."""

    first: Alert  # it gives the labels; they are its identity to Alertmanager, so they stay even if the kind changes
    latest: Alert
    accepted_at: int = 0  # on the wall clock: when Alertmanager first took it from this process; 0 until then

    @property
    def is_resolved(self) -> bool:
        return self.latest.status == "resolved"


class Alertmanager(Receiver):
    """One Alertmanager. A message counts as delivered when its incident has been posted, and saved in Redis."""

    def __init__(self, entry: ReceiverSettings, settings: Settings) -> None:
        connection = Connection(settings)
        base_url = entry.url.rstrip("/").removesuffix(PATH)
        super().__init__(msgspec.structs.replace(entry, url=base_url), settings)

        self._store = NotifiedIncidents(connection, self.name)
        self._extra_labels = entry.labels or {}
        self._resend_interval = parse_duration(entry.resend or DEFAULT_RESEND)
        self._least_firing_time = parse_duration(entry.hold or DEFAULT_HOLD)
        self.longest_pause_seconds = min(self.longest_pause_seconds, self._resend_interval / SECOND)

        # All of these go by the incident's id.
        self._incidents: dict[str, _Incident] = {}
        self._to_post: dict[str, None] = {}  # a set that keeps its order
        self._to_save: set[str] = set()
        self._resolved: set[str] = set()  # they go on firing until `_may_end`

        self._messages_noted = 0  # how many at the front of `waiting` are already in `_incidents`
        self._next_resend = 0  # on the wall clock
        self._must_save_all = False

    def take_over(self) -> None:
        stored = self._store.load()
        super().take_over()
        self._incidents = {
            incident_id: _Incident(alerts.first, alerts.latest) for incident_id, alerts in stored.items()
        }
        self._to_post = {}
        self._to_save = set()
        self._resolved = {incident_id for incident_id, incident in self._incidents.items() if incident.is_resolved}
        self._messages_noted = 0
        self._next_resend = 0

    def deliver(self) -> None:
        """Post what is due, and then save it. In that order, incidents stay firing while Redis is away.

        If a step fails, the next call goes on with what is left of it.
        """
        for message in islice(self.waiting, self._messages_noted, None):
            self._note(message.alert)
        self._messages_noted = len(self.waiting)

        self._schedule_by_the_clock()
        while self._to_post:
            self._post_incidents(list(islice(self._to_post, MOST_AT_ONCE)))

        if self._to_save or self._must_save_all:
            self._save()

        self.delivered += len(self.waiting)
        self.waiting.clear()
        self._messages_noted = 0

    def _note(self, alert: Alert) -> None:
        """Open or resolve an alert's incident, and mark that to be posted and saved."""
        if alert.status == "firing":
            self._incidents.setdefault(alert.id, _Incident(first=alert, latest=alert))
        elif alert.id in self._incidents:
            self._incidents[alert.id].latest = alert
            self._resolved.add(alert.id)
        else:  # nobody was told that it fired
            return
        self._to_post[alert.id] = None
        self._to_save.add(alert.id)

    def _schedule_by_the_clock(self) -> None:
        """Mark the incidents to be posted that no message is about: all at each resend, and those that may now end."""
        now = wall_clock()
        if now >= self._next_resend:
            self._to_post |= dict.fromkeys(self._incidents)
            self._next_resend = now + self._resend_interval
            self._must_save_all = True

        for incident_id in self._resolved:
            if self._may_end(self._incidents[incident_id], now):
                self._to_post[incident_id] = None

    def _may_end(self, incident: _Incident, now: int) -> bool:
        """Tell whether an incident is resolved, and has fired in Alertmanager for long enough.

        One that ended within Alertmanager's `group_wait` would notify nobody.
        """
        if not incident.is_resolved or not incident.accepted_at:
            return False
        return now - incident.accepted_at >= self._least_firing_time

    def _post_incidents(self, incident_ids: list[str]) -> None:
        """Post these incidents, and forget those that were posted as ended."""
        now = wall_clock()
        alerts = [self._as_posted(self._incidents[incident_id], now) for incident_id in incident_ids]
        self.post(PATH, {}, msgspec.json.encode(alerts))

        for incident_id in incident_ids:
            del self._to_post[incident_id]
            incident = self._incidents[incident_id]
            if self._may_end(incident, now):
                del self._incidents[incident_id]
                self._resolved.remove(incident_id)
                self._to_save.add(incident_id)
            elif not incident.accepted_at:
                incident.accepted_at = now

    def _save(self) -> None:
        incident_ids = self._incidents.keys() if self._must_save_all else self._to_save
        changes: dict[str, IncidentAlerts | None] = {}
        for incident_id in incident_ids:
            incident = self._incidents.get(incident_id)
            changes[incident_id] = IncidentAlerts(incident.first, incident.latest) if incident else None

        self._store.save(changes, replace_all=self._must_save_all)
        self._to_save = set()
        self._must_save_all = False

    def _as_posted(self, incident: _Incident, now: int) -> dict[str, Any]:
        """Return an incident in the form that Alertmanager's API takes."""
        if self._may_end(incident, now):
            ends_at = now - CLOCK_ERROR
        else:
            ends_at = now + LIFETIME_IN_RESENDS * self._resend_interval
        return {
            "labels": _labels(incident.first, self._extra_labels),
            "annotations": _annotations(incident),
            "startsAt": rfc3339(_starts_at(incident.first, now)),
            "endsAt": rfc3339(ends_at),
        }


def _labels(first: Alert, extra_labels: dict[str, str]) -> dict[str, str]:
    labels = {"alertname": "SensieveIncident", **extra_labels}
    for field in LABEL_FIELDS:
        labels[field] = getattr(first, field)
    labels["incident"] = first.id
    return _without_empty(labels)


def _annotations(incident: _Incident) -> dict[str, str]:
    latest = incident.latest
    annotations = {}
    for field in NUMBER_FIELDS:
        number = getattr(latest, field)
        if number is not None:
            annotations[field] = f"{number:.6g}"

    subject = incident.first.sensor_id or f"Fleet {incident.first.fleet}"
    annotations |= {
        "raised_at": latest.raised_at,
        "ended_at": latest.ended_at or "",
        "worst": ", ".join(latest.worst or ()),
        "channels": ", ".join(latest.channels or ()),
        "summary": f"{subject}: {latest.reason}",
        "description": latest.reason,
    }
    return _without_empty(annotations)


def _starts_at(first: Alert, now: int) -> int:
    """Return the event time at which an incident began, but after the start of 1970 and not in the future."""
    latest_start = now - CLOCK_ERROR
    try:
        started = from_rfc3339(first.started_at)
    except (ValueError, TypeError):  # others may write to the topic too
        return latest_start
    return min(max(started, SECOND), latest_start)


def _without_empty(texts: dict[str, str]) -> dict[str, str]:
    return {key: text for key, text in texts.items() if text}
