"""Merges a sensor's anomalous readings into one incident, which fires once and resolves once."""

import hashlib
from collections.abc import Callable

import msgspec
import numpy as np

from sensieve import detectors
from sensieve.alerts.reasons import Verdict, reason
from sensieve.candidates import CALM_READINGS
from sensieve.compiled import Array, kernel
from sensieve.records import Alert
from sensieve.state import Changes, Fields, SensorTable, Texts
from sensieve.times import rfc3339

CRITICAL_SCORE = 2.0  # twice as far out as the band reaches
OPENS, ENDS = 1, 2

FIELDS = [("open", "?"), ("last_count", "i8"), ("last_time", "i8")]  # of the latest anomalous reading


class Incidents:
    """An incident ends on its own sensor's evidence, never because time has passed or other sensors have reported."""

    def __init__(self, fleet: str, members: SensorTable, fields: Fields) -> None:
        self._fleet = fleet
        self._members = members
        self._firing = Texts("member.firing", fields)  # each open incident's alert, as JSON

    def __len__(self) -> int:
        return int(np.count_nonzero(self._members.rows["open"]))

    def update(self, rows: Array, readings: Array, verdict: Callable[[int], Verdict]) -> list[tuple[int, Alert]]:
        """The alerts that these judged readings cause, each with its reading's time."""
        events, ended = np.zeros(len(rows), np.int8), np.zeros(len(rows), np.int64)
        _track(self._members.rows, rows, readings, events, ended)
        return [
            (
                int(readings["time"][i]),
                self._fire(int(rows[i]), verdict(i)) if events[i] == OPENS else self.resolve(int(rows[i]), ended[i]),
            )
            for i in np.flatnonzero(events).tolist()
        ]

    def resolve(self, row: int, ended: int) -> Alert:
        alert = msgspec.json.decode(self._firing[row], type=Alert)
        self._firing[row] = ""
        return msgspec.structs.replace(alert, status="resolved", ended_at=rfc3339(ended))

    def changes(self) -> Changes:
        return self._firing.changes()

    def _fire(self, row: int, verdict: Verdict) -> Alert:
        reading, sensor_id, kind = verdict.reading, self._members.ids[row], "anomaly"
        raised_at = rfc3339(reading["time"])
        expected, band, score = float(reading["expected"]), float(reading["band"]), float(reading["score"])
        identity = msgspec.json.encode([self._fleet, sensor_id, kind, raised_at])
        alert = Alert(
            id=hashlib.blake2b(identity, digest_size=12).hexdigest(),
            status="firing",
            sensor_id=sensor_id,
            fleet=self._fleet,
            profile=verdict.profile,
            kind=kind,
            severity="critical" if score >= CRITICAL_SCORE else "warning",
            started_at=raised_at,
            raised_at=raised_at,
            ended_at=None,
            value=float(reading["value"]),
            expected=expected,
            lower=expected - band,
            upper=expected + band,
            score=score,
            detector=detectors.NAMES[reading["detector"]],
            reason=reason(verdict),
        )
        self._firing[row] = msgspec.json.encode(alert).decode()
        return alert


@kernel
def _track(members: Array, rows: Array, readings: Array, events: Array, ended: Array) -> None:
    for i in range(len(rows)):
        member, reading = members[rows[i]], readings[i]
        if reading.score >= 1:
            events[i] = 0 if member.open else OPENS
            member.open, member.last_count, member.last_time = True, reading.count, reading.time
        # A count that has fallen means that the content stage has started this sensor afresh.
        elif member.open and not 0 <= reading.count - member.last_count < CALM_READINGS:
            events[i], ended[i] = ENDS, member.last_time
            member.open = False
