"""The incidents of one fleet's sensors, and the alerts that are sent as they open and end."""

import hashlib
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from sensieve import detectors
from sensieve.alerts import reasons
from sensieve.alerts.reasons import Verdict
from sensieve.alerts.tracking import ANOMALY_KIND, ENDS, KINDS, ODD_KIND, OPENS, SILENT_KIND, track
from sensieve.core.arrays import Array, Row
from sensieve.core.state.fields import Changes, Fields, snapshot_of, take_changes_of
from sensieve.core.state.table import SensorTable
from sensieve.core.state.texts import TextColumn
from sensieve.core.times import rfc3339
from sensieve.protocol.records import Alert
from sensieve.protocol.scored import as_sent

CRITICAL_SCORE = 2.0  # twice as far out as the band reaches
SILENCE_SCORE = 1.0  # there is no reading to score
ID_BYTES = 12


class TimedAlert(NamedTuple):
    """An alert, with the event time by which alerts from several fleets can be put in order."""

    time: int  # the moment of the candidate that caused it
    alert: Alert


def alert_id(fleet: str, sensor_id: str | None, kind: str, raised_at: str) -> str:
    """Return the id of an incident's alerts. It is a hash of the arguments, so a replay gives the same one."""
    key = msgspec.json.encode([fleet, sensor_id, kind, raised_at])
    return hashlib.blake2b(key, digest_size=ID_BYTES).hexdigest()


def abandoned(alert: Alert, why: str) -> Alert:
    """Return the alert that resolves an incident whose end nobody will see."""
    resolved = replace(alert, status="resolved", ended_at=alert.raised_at)
    return _with_clause(resolved, why)


class Incidents:
    """The open incidents of one fleet's sensors.

    A member's `open` field says which it has. The alert with which each one fired is kept here, since the alert that
    resolves it is a copy.
    """

    def __init__(self, fleet: str, members: SensorTable, fields: Fields) -> None:
        self._fleet = fleet
        self._members = members
        self._firing = [TextColumn(f"member.{name}", fields) for name in KINDS]  # by kind and row, as JSON

    def __len__(self) -> int:
        """Return how many are open."""
        return int(np.count_nonzero(self._members.rows["open"]))

    def update(self, member_rows: Array, readings: Array, verdict_at: Callable[[int], Verdict]) -> list[TimedAlert]:
        """Open and end incidents by these judged readings, and return the alerts.

        `verdict_at` is given the index of each reading that opens one.
        """
        alerts = []
        for index, kind, action, ended_at in track(self._members.rows, member_rows, readings).tolist():
            row = int(member_rows[index])
            moment = int(readings["due"][index])
            if action == OPENS:
                alert = self._new_alert(row, kind, verdict_at(index))
                self._keep(row, kind, alert)
                alerts.append(TimedAlert(moment, alert))
            elif action == ENDS:
                alerts.append(TimedAlert(moment, self._resolve(row, kind, ended_at)))
            else:  # it becomes a shift, which only the alert that resolves it will tell
                alert = replace(self._take(row, kind), kind="shift", reason=reasons.shift(readings[index]))
                self._keep(row, kind, alert)
        return alerts

    def set_odd(
        self, odd_scores: Mapping[int, float], reading: Row, profile_of: Callable[[int], str | None]
    ) -> list[TimedAlert]:
        """Keep an incident open for just these members, which are unlike their profiles, and return the alerts.

        `odd_scores` is by row, from the refresh that `reading` has caused. A sensor in maintenance gets no incident.
        """
        is_open = self._members.rows["open"][:, ODD_KIND]
        were_odd = set(np.flatnonzero(is_open).tolist())
        are_odd = {row for row in odd_scores if not self._is_in_maintenance(row)}
        changed = sorted(were_odd ^ are_odd, key=lambda row: self._members.ids[row])

        alerts = []
        for row in changed:
            if row in are_odd:
                alert = self._new_odd_alert(row, odd_scores[row], reading["time"], profile_of(row))
                self._keep(row, ODD_KIND, alert)
                is_open[row] = 1
            else:
                alert = self._resolve(row, ODD_KIND, reading["time"])
                is_open[row] = 0
            alerts.append(TimedAlert(int(reading["due"]), alert))
        return alerts

    def close(self, row: int, time: int, why: str) -> list[TimedAlert]:
        """Resolve whatever is open for a sensor that leaves or goes into maintenance, and return the alerts."""
        member = self._members.rows[row]
        alerts = []
        for kind in np.flatnonzero(member["open"]).tolist():
            ended_at = member["last_time"] if kind == ANOMALY_KIND else time
            resolved = self._resolve(row, kind, ended_at)
            alerts.append(TimedAlert(time, _with_clause(resolved, why)))
        member["open"] = 0
        member["silent_since"] = 0
        return alerts

    def open_for(self, row: int) -> list[Alert]:
        """Return the alerts of one member's open incidents."""
        return [msgspec.json.decode(column[row], type=Alert) for column in self._firing if column[row]]

    def firing(self) -> list[Alert]:
        """Return the alerts of all open incidents."""
        rows = np.flatnonzero(self._members.rows["open"].any(axis=1)).tolist()
        return [alert for row in rows for alert in self.open_for(row)]

    def snapshot(self) -> Changes:
        return snapshot_of(self._firing)

    def take_changes(self) -> Changes:
        return take_changes_of(self._firing)

    def _is_in_maintenance(self, row: int) -> bool:
        """Return whether a maintenance window has begun since the member's latest reading."""
        members = self._members.rows
        began = members["muted_at"][row]
        return bool(began != 0 and members["seen_time"][row] < began)

    def _keep(self, row: int, kind: int, alert: Alert) -> None:
        self._firing[kind][row] = msgspec.json.encode(alert).decode()

    def _take(self, row: int, kind: int) -> Alert:
        """Return the alert that is kept for an open incident, and keep it no longer."""
        text = self._firing[kind][row]
        self._firing[kind][row] = ""
        return msgspec.json.decode(text, type=Alert)

    def _resolve(self, row: int, kind: int, ended_at: int) -> Alert:
        return replace(self._take(row, kind), status="resolved", ended_at=rfc3339(ended_at))

    def _new_alert(self, row: int, kind: int, verdict: Verdict) -> Alert:
        """Return the alert that fires for an anomaly, a stuck value or a silence."""
        reading = verdict.reading
        sensor_id = self._members.ids[row]
        raised_at = rfc3339(reading["time"])

        if kind == ANOMALY_KIND:
            started_at = raised_at
            channels = verdict.detail.channels if verdict.detail else None
        else:
            started_at = rfc3339(reading["since"])
            channels = None

        if kind == SILENT_KIND:
            score = SILENCE_SCORE
            reason = reasons.silence(reading)
        else:
            score = float(reading["score"])
            reason = reasons.reason(verdict)

        return Alert(
            id=alert_id(self._fleet, sensor_id, KINDS[kind], raised_at),
            sensor_id=sensor_id,
            fleet=self._fleet,
            profile=verdict.profile,
            kind="machine" if channels else KINDS[kind],
            channels=channels,
            severity="critical" if score >= CRITICAL_SCORE else "warning",
            started_at=started_at,
            raised_at=raised_at,
            value=_reported(reading, "value"),
            expected=_reported(reading, "expected"),
            lower=_reported(reading, "lower"),
            upper=_reported(reading, "upper"),
            score=score,
            detector=detectors.name_in(reading),
            reason=reason,
        )

    def _new_odd_alert(self, row: int, score: float, time: int, profile: str | None) -> Alert:
        """Return the alert that fires for a sensor which is unlike its profile. To users it is an anomaly."""
        sensor_id = self._members.ids[row]
        raised_at = rfc3339(time)
        return Alert(
            id=alert_id(self._fleet, sensor_id, KINDS[ODD_KIND], raised_at),
            sensor_id=sensor_id,
            fleet=self._fleet,
            profile=profile,
            kind=KINDS[ANOMALY_KIND],
            started_at=raised_at,
            raised_at=raised_at,
            score=score,
            detector="profile",
            reason=reasons.oddness(profile),
        )


def _reported(reading: Row, name: str) -> float | None:
    """Return a field of the reading as an alert gives it: in the sensor's own terms, and None unless it is finite."""
    is_meter = not math.isnan(reading["register"])
    number = float(as_sent(reading, name) if is_meter else reading[name])
    return number if math.isfinite(number) else None


def _with_clause(alert: Alert, clause: str) -> Alert:
    """Return the alert with one more clause in its reason."""
    sentence = alert.reason.removesuffix(".")
    return replace(alert, reason=f"{sentence}; {clause}.")
