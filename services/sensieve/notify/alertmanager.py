"""Incidents as Alertmanager's alerts: https://prometheus.io/docs/alerting/latest/alerts_api/

Alertmanager keeps no alert through a restart, and resolves one whose `endsAt` passes. So those that fire are kept here
and in Redis, and sent again and again.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec

from sensieve.config.settings import ReceiverSettings
from sensieve.core.times import SECOND, from_rfc3339, parse_duration, rfc3339
from sensieve.notify.receiver import Message, Receiver
from sensieve.protocol.records import Alert
from sensieve.runtime.clock import wall_clock
from sensieve.store.connection import Connection
from sensieve.store.notified import Notified

PATH = "/api/v2/alerts"
LIFETIMES = 4  # of the interval between posts, as in Prometheus; so one that fails resolves nothing
CLOCK_ERROR = 5 * SECOND  # an end that is still ahead by Alertmanager's clock would not replace a later one
MOST_AT_ONCE = 1000
NUMBERS = ("value", "expected", "lower", "upper", "score", "share")


@dataclass
class _Incident:
    first: Alert  # its labels are the identity, whatever the kind turns out to be
    latest: Alert
    shown: int = 0  # when Alertmanager first took it

    @property
    def over(self) -> bool:
        return self.latest.status == "resolved"


class Alertmanager(Receiver):
    def __init__(self, settings: ReceiverSettings, connection: Connection) -> None:
        base = settings.url.rstrip("/").removesuffix(PATH)
        super().__init__(msgspec.structs.replace(settings, url=base))
        self._labels, self._store = settings.labels or {}, Notified(connection, self.name)
        self._resend, self._hold = parse_duration(settings.resend or "60s"), parse_duration(settings.hold or "40s")
        self.longest_pause = min(self.longest_pause, self._resend / SECOND)
        self.incidents: dict[str, _Incident] = {}
        self._due: dict[str, None] = {}  # to be posted
        self._held: set[str] = set()  # over, but not shown for long enough
        self._unsaved: set[str] = set()
        self._taken = self._next_round = 0  # of the waiting messages; and a wall-clock time
        self._save_all = False

    def take_over(self) -> None:
        self.incidents = {name: _Incident(*pair) for name, pair in self._store.load().items()}
        super().take_over()
        self._due = {}
        self._unsaved = set()
        self._taken = 0
        self._next_round = 0
        self._held = {name for name, incident in self.incidents.items() if incident.over}

    def deliver(self) -> None:
        """Posting comes first, so that incidents stay firing while Redis is away."""
        for message in islice(self.waiting, self._taken, None):
            self._note(message)
        self._taken, now = len(self.waiting), wall_clock()
        if now >= self._next_round:
            self._due |= dict.fromkeys(self.incidents)
            self._next_round = now + self._resend
            self._save_all = True
        self._due |= dict.fromkeys(name for name in self._held if self._ends(self.incidents[name], now))
        while names := list(islice(self._due, MOST_AT_ONCE)):
            self._send(names)
        if self._unsaved or self._save_all:
            self._save()
        self.delivered += len(self.waiting)
        self.waiting.clear()
        self._taken = 0

    def _note(self, message: Message) -> None:
        alert = message.alert
        if alert.status == "firing":
            self.incidents.setdefault(alert.id, _Incident(alert, alert))
        elif alert.id in self.incidents:
            self.incidents[alert.id].latest = alert
            self._held.add(alert.id)
        else:  # nobody was told that it fired
            return
        self._due[alert.id] = None
        self._unsaved.add(alert.id)

    def _ends(self, incident: _Incident, now: int) -> bool:
        """One that resolves within Alertmanager's `group_wait` would notify nobody."""
        return incident.over and 0 < incident.shown <= now - self._hold

    def _send(self, names: list[str]) -> None:
        now = wall_clock()
        self._post(PATH, {}, msgspec.json.encode([self._postable(self.incidents[name], now) for name in names]))
        for name in names:
            del self._due[name]
            if self._ends(incident := self.incidents[name], now):
                del self.incidents[name]
                self._held.remove(name)
                self._unsaved.add(name)
            incident.shown = incident.shown or now

    def _save(self) -> None:
        names = self.incidents.keys() if self._save_all else self._unsaved
        found = ((name, self.incidents.get(name)) for name in names)
        self._store.save(
            {name: (each.first, each.latest) if each else None for name, each in found}, whole=self._save_all
        )
        self._unsaved = set()
        self._save_all = False

    def _postable(self, incident: _Incident, now: int) -> dict[str, Any]:
        first = incident.first
        latest = incident.latest
        starts = now - CLOCK_ERROR
        with suppress(ValueError, TypeError):  # others may write to the topic too
            starts = min(max(from_rfc3339(first.started_at), SECOND), starts)
        labels = {key: getattr(first, key) for key in ("sensor_id", "fleet", "profile", "kind", "severity", "detector")}
        notes = {key: f"{x:.6g}" for key in NUMBERS if (x := getattr(latest, key)) is not None}
        notes |= {key: getattr(latest, key) for key in ("raised_at", "ended_at")}
        notes |= {key: ", ".join(getattr(latest, key) or ()) for key in ("worst", "channels")}
        notes |= {
            "summary": f"{first.sensor_id or f'Fleet {first.fleet}'}: {latest.reason}",
            "description": latest.reason,
        }
        return {
            "labels": _filled({"alertname": "SensieveIncident", **self._labels, **labels, "incident": first.id}),
            "annotations": _filled(notes),
            "startsAt": rfc3339(starts),
            "endsAt": rfc3339(now - CLOCK_ERROR if self._ends(incident, now) else now + LIFETIMES * self._resend),
        }


def _filled(texts: dict[str, str]) -> dict[str, str]:
    return {key: text for key, text in texts.items() if text}
