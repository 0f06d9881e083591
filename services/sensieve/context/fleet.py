"""The context stage for one fleet: candidates in their final order in, verdicts and alerts out."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sensieve import detectors
from sensieve.alerts import tracking
from sensieve.alerts.incidents import Incidents
from sensieve.alerts.reasons import Verdict
from sensieve.candidates import EXPIRED, MOVED, SILENT
from sensieve.compiled import Array, Row
from sensieve.config import ContextSection
from sensieve.context import judge, profiles
from sensieve.context.profiles import Profiles
from sensieve.context.waiting import Candidates, WaitingRoom
from sensieve.records import Alert
from sensieve.state import Changes, Fields, SensorTable

MEMBER = np.dtype([("id_hash", "u8"), *judge.FIELDS, *profiles.FIELDS, *tracking.FIELDS])
SEASONAL = np.array([detector.seasonal for detector in detectors.REGISTRY])


@dataclass
class Outcome:
    """What the context stage made of the candidates that came due."""

    alerts: list[tuple[int, Alert]] = field(default_factory=list)  # each with the event time that caused it
    verdicts: list[Array] = field(default_factory=list)  # SCORED rows, as they stand after both stages
    judged: int = 0
    confirmed: int = 0
    cleared: int = 0
    raised: int = 0


class Fleet:
    def __init__(self, name: str, settings: ContextSection, fields: Fields) -> None:
        self._settings = settings
        self.waiting = WaitingRoom(fields)
        self.members = SensorTable("member", MEMBER, fields)
        self.profiles = Profiles(settings, self.members, fields)
        self.incidents = Incidents(name, self.members, fields)

    def release(self, horizon: int, outcome: Outcome) -> None:
        """Judge the waiting candidates from before `horizon`, in runs between which the members may change."""
        due = self.waiting.release(horizon)
        outcome.judged += len(due)
        for start, stop in pairwise([-1, *np.flatnonzero(due.rows["event"] >= EXPIRED).tolist(), len(due)]):
            if start >= 0:
                self._remove(due.ids[start], due.rows[start], outcome)
            run = due[start + 1 : stop]
            while len(run):
                count = self._until_refresh(run.rows)
                self._judge(run[:count], outcome)
                run = run[count:]

    def changes(self) -> Changes:
        return self.waiting.changes() | self.members.changes() | self.profiles.changes() | self.incidents.changes()

    def export(self) -> dict[str, bytes]:
        """What the fleet has learned, without its place in any stream and without its open incidents."""
        self.members.rows["open"] = False
        learned = self.members.changes(everything=True) | self.profiles.changes(everything=True)
        return {name: data for name, data in learned.items() if data is not None}

    def _until_refresh(self, rows: Array) -> int:
        """Refresh the profiles if the first row makes that due. Return how many rows come before the next time."""
        warm = np.flatnonzero(rows["warm"])
        if not len(warm) or not self._settings.enabled:
            return len(rows)
        if warm[0]:
            return int(warm[0])
        now = int(rows["time"][0])
        if now >= self.profiles.next_refresh(now):
            self.profiles.refresh(now)
        later = rows["warm"] & (rows["time"] >= self.profiles.next_refresh(now))
        return int(later.argmax()) if later.any() else len(rows)

    def _remove(self, sensor_id: str, news: Row, outcome: Outcome) -> None:
        row = self.members.row_of.get(sensor_id)
        if row is not None and self.members.rows["seen_time"][row] <= news["since"]:  # else it is a repeat
            why = "the sensor has moved to another fleet" if news["event"] == MOVED else "the sensor has expired"
            outcome.alerts += self.incidents.close(row, int(news["time"]), why)
            self.members.remove([row])

    def _judge(self, candidates: Candidates, outcome: Outcome) -> None:
        members, readings = self.members, candidates.rows
        rows = members.find(candidates.ids)
        if (rows < 0).any():
            members.add(list(dict.fromkeys(candidates.ids[rows < 0])))
            rows = members.find(candidates.ids)
        members.rows["id_hash"][rows] = readings["id_hash"]
        members.touch(rows)

        flagged = readings["score"] >= 1
        by_context, in_profile = np.zeros(len(rows), bool), np.zeros(len(rows), np.int16)
        if self._settings.enabled:
            cells = self.profiles.cells
            covariates, placed = self.profiles.note(rows, candidates.details)
            touched = np.zeros(len(cells), bool)
            learning = cells.rows, touched, float(self._settings.threshold)
            judge.judge(members.rows, rows, readings, covariates, placed, SEASONAL, *learning, by_context, in_profile)
            cells.touch(np.flatnonzero(touched))

        def verdict(index: int) -> Verdict:
            profile = self.profiles.names[in_profile[index] - 1] if in_profile[index] else None
            return Verdict(readings[index], profile, self._settings.enabled, bool(by_context[index]))

        outcome.alerts += self.incidents.update(rows, readings, verdict)
        anomalous = readings["score"] >= 1
        outcome.verdicts.append(readings.take(np.flatnonzero(readings["event"] < SILENT)))
        outcome.confirmed += int(np.count_nonzero(flagged & anomalous))
        outcome.cleared += int(np.count_nonzero(flagged & ~anomalous))
        outcome.raised += int(np.count_nonzero(~flagged & anomalous))
