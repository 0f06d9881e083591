"""One fleet's incidents, and the alerts that are sent as they open and end."""

import hashlib
import math
from collections.abc import Callable, Mapping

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
MOST_CHANGES = 4  # that one reading can cause


def alert_id(fleet: str, sensor_id: str | None, kind: str, raised_at: str) -> str:
    return hashlib.blake2b(msgspec.json.encode([fleet, sensor_id, kind, raised_at]), digest_size=12).hexdigest()


def abandoned(alert: Alert, why: str) -> Alert:
    """The last message of an incident whose end nobody will see."""
    return _because(replace(alert, status="resolved", ended_at=alert.raised_at), why)


def _because(alert: Alert, why: str) -> Alert:
    return replace(alert, reason=f"{alert.reason.removesuffix('.')}; {why}.")


class Incidents:
    def __init__(self, fleet: str, members: SensorTable, fields: Fields) -> None:
        self._fleet = fleet
        self._members = members
        self._firing = [TextColumn(f"member.{kind}", fields) for kind in KINDS]  # each open incident's alert, as JSON

    def __len__(self) -> int:
        return int(np.count_nonzero(self._members.rows["open"]))

    def update(self, rows: Array, readings: Array, verdict: Callable[[int], Verdict]) -> list[tuple[int, Alert]]:
        """The alerts that these judged readings cause, each with its reading's moment."""
        changes = np.empty((MOST_CHANGES * len(rows), 4), np.int64)
        alerts = []
        for index, kind, change, ended in changes[: track(self._members.rows, rows, readings, changes)].tolist():
            row = int(rows[index])
            time = int(readings["due"][index])
            if change == OPENS:
                alerts.append((time, self._keep(row, kind, self._new(row, kind, verdict(index)))))
            elif change == ENDS:
                alerts.append((time, self._resolve(row, kind, ended)))
            else:
                self._keep(
                    row, kind, replace(self._take(row, kind), kind="shift", reason=reasons.shift(readings[index]))
                )
        return alerts

    def set_odd(
        self, odd: Mapping[int, float], now: Row, profile_of: Callable[[int], str | None]
    ) -> list[tuple[int, Alert]]:
        """Keep an incident open for just these sensors, which are unlike their profiles as of the reading `now`."""
        members = self._members.rows
        is_open = members["open"][:, ODD_KIND]
        odd = {
            row: score for row, score in odd.items() if not members["seen_time"][row] < members["muted_at"][row] != 0
        }
        changed = sorted(set(np.flatnonzero(is_open).tolist()) ^ odd.keys(), key=self._members.ids.__getitem__)
        alerts = []
        for row in changed:
            if row not in odd:
                alerts.append(self._resolve(row, ODD_KIND, now["time"]))
                continue
            sensor_id = self._members.ids[row]
            raised_at = rfc3339(now["time"])
            profile = profile_of(row)
            alert = Alert(
                id=alert_id(self._fleet, sensor_id, KINDS[ODD_KIND], raised_at),
                sensor_id=sensor_id,
                fleet=self._fleet,
                profile=profile,
                kind=KINDS[ANOMALY_KIND],
                started_at=raised_at,
                raised_at=raised_at,
                score=odd[row],
                detector="profile",
                reason=f"Unlike its peers: its usual week is far from that of {profile}, whose other members agree.",
            )
            alerts.append(self._keep(row, ODD_KIND, alert))
        is_open[changed] ^= 1
        return [(int(now["due"]), alert) for alert in alerts]

    def close(self, row: int, time: int, why: str) -> list[tuple[int, Alert]]:
        """Resolve whatever is open for a sensor that leaves, or goes into maintenance."""
        member = self._members.rows[row]
        kinds = np.flatnonzero(member["open"]).tolist()
        alerts = [self._resolve(row, kind, member["last_time"] if kind == ANOMALY_KIND else time) for kind in kinds]
        member["open"] = 0
        member["silent_since"] = 0
        return [(time, _because(alert, why)) for alert in alerts]

    def open_for(self, row: int) -> list[Alert]:
        return [msgspec.json.decode(column[row], type=Alert) for column in self._firing if column[row]]

    def firing(self) -> list[Alert]:
        rows = np.flatnonzero(self._members.rows["open"].any(axis=1)).tolist()
        return [alert for row in rows for alert in self.open_for(row)]

    def snapshot(self) -> Changes:
        return snapshot_of(self._firing)

    def take_changes(self) -> Changes:
        return take_changes_of(self._firing)

    def _keep(self, row: int, kind: int, alert: Alert) -> Alert:
        self._firing[kind][row] = msgspec.json.encode(alert).decode()
        return alert

    def _take(self, row: int, kind: int) -> Alert:
        text = self._firing[kind][row]
        self._firing[kind][row] = ""
        return msgspec.json.decode(text, type=Alert)

    def _resolve(self, row: int, kind: int, ended: int) -> Alert:
        return replace(self._take(row, kind), status="resolved", ended_at=rfc3339(ended))

    def _new(self, row: int, kind: int, verdict: Verdict) -> Alert:
        reading = verdict.reading
        sensor_id = self._members.ids[row]
        raised_at = rfc3339(reading["time"])
        score = 1.0 if kind == SILENT_KIND else float(reading["score"])
        names = ("value", "expected", "lower", "upper")
        is_meter = not math.isnan(reading["register"])
        numbers = (float(as_sent(reading, name) if is_meter else reading[name]) for name in names)
        value, expected, lower, upper = (number if math.isfinite(number) else None for number in numbers)
        channels = verdict.detail.channels if verdict.detail and kind == ANOMALY_KIND else None
        return Alert(
            id=alert_id(self._fleet, sensor_id, KINDS[kind], raised_at),
            sensor_id=sensor_id,
            fleet=self._fleet,
            profile=verdict.profile,
            kind="machine" if channels else KINDS[kind],
            channels=channels,
            severity="critical" if score >= CRITICAL_SCORE else "warning",
            started_at=raised_at if kind == ANOMALY_KIND else rfc3339(reading["since"]),
            raised_at=raised_at,
            value=value,
            expected=expected,
            lower=lower,
            upper=upper,
            score=score,
            detector=detectors.name_in(reading),
            reason=reasons.silence(reading) if kind == SILENT_KIND else reasons.reason(verdict),
        )
