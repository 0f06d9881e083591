"""The context stage for one fleet: candidates in their final order in, verdicts and alerts out."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sensieve import detectors
from sensieve.alerts import tracking
from sensieve.alerts.fleet_incident import FleetIncident
from sensieve.alerts.incidents import Incidents
from sensieve.alerts.reasons import Verdict
from sensieve.config.settings import ContextSection
from sensieve.context import judge
from sensieve.context.evidence.covariates import Covariates
from sensieve.context.evidence.fleet_events import FleetEvents
from sensieve.context.evidence.peers import Peers, stands_out
from sensieve.context.ordering.departed import Departed
from sensieve.context.ordering.waiting_blocks import Candidates
from sensieve.context.ordering.waiting_room import WaitingRoom
from sensieve.context.profiles import fleet_profiles
from sensieve.context.profiles.fleet_profiles import Profiles
from sensieve.core.arrays import Array, Row, copy_fields
from sensieve.core.state.fields import Changes, Fields, Stateful, present, snapshot_of, take_changes_of
from sensieve.core.state.migrations import Added
from sensieve.core.state.table import SensorTable
from sensieve.formats.side_tables.calendars import Calendar
from sensieve.protocol.news import ENDS_INCIDENTS, IS_NEWS, MAINTAINED, MOVED
from sensieve.protocol.records import Alert

MEMBER = np.dtype([("id_hash", "u8"), *judge.FIELDS, *fleet_profiles.FIELDS, *tracking.FIELDS])
MEMBER_MIGRATIONS = (Added("muted_at", 0), Added("latest", 0.0))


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
    def __init__(self, name: str, settings: ContextSection, calendar: Calendar, fields: Fields) -> None:
        self.name = name
        self._settings = settings
        self._calendar = calendar
        self._peers = Peers(fields)
        self._events = FleetEvents(fields)
        self._departed = Departed(fields)
        self.waiting = WaitingRoom(fields)
        self.members = SensorTable("member", MEMBER, fields, MEMBER_MIGRATIONS)
        self.profiles = Profiles(settings, self.members, fields)
        self.covariates = Covariates(fields)
        self.incidents = Incidents(name, self.members, fields)
        self.fleet_incident = FleetIncident(name, fields)
        self._parts: list[Stateful] = [
            self.waiting,
            self.members,
            self.profiles,
            self.covariates,
            self._peers,
            self._events,
            self._departed,
            self.incidents,
            self.fleet_incident,
        ]

    def release(self, horizon: int, outcome: Outcome) -> None:
        """Judge the waiting candidates from before `horizon`, in runs between which the members may change."""
        due = self.waiting.release(horizon)
        summaries = self.waiting.release_summaries(horizon)
        if not len(due) and not len(summaries):
            return
        outcome.judged += len(due)
        peers = self._peers.of(due.rows, summaries)
        kept = np.flatnonzero(~due.rows["witness"] | (stands_out(peers) & self._settings.enabled))
        if len(kept) < len(due):
            due = due[kept]
            peers = peers.take(kept)
        due.rows["witness"] = False
        for start, stop in pairwise([-1, *np.flatnonzero(ENDS_INCIDENTS[due.rows["event"]]).tolist(), len(due)]):
            if start >= 0 and due.rows["event"][start] == MAINTAINED:
                self._mute(due.ids[start], int(due.rows["time"][start]), outcome)
            elif start >= 0:
                self._remove(due.ids[start], due.rows[start], outcome)
            first = start + 1
            while first < stop:
                last = first + self._until_refresh(due.rows[first:stop], outcome)
                self._judge(due[first:last], peers[first:last], outcome)
                first = last

    def firing(self) -> list[Alert]:
        return self.incidents.firing() + self.fleet_incident.firing()

    def snapshot(self) -> Changes:
        return snapshot_of(self._parts)

    def take_changes(self) -> Changes:
        return take_changes_of(self._parts)

    def export(self) -> dict[str, bytes]:
        """What the fleet has learned, without its place in any stream and without its open incidents."""
        members = SensorTable("member", MEMBER, present(self.members.snapshot()))
        members.rows["open"] = False
        return present(snapshot_of([members, self.profiles, self.covariates]))

    def _until_refresh(self, rows: Array, outcome: Outcome) -> int:
        """Refresh the profiles if the first row makes that due. Return how many rows come before the next time."""
        warm = np.flatnonzero(rows["warm"])
        if not len(warm) or not self._settings.enabled:
            return len(rows)
        if warm[0]:
            return int(warm[0])
        now = int(rows["time"][0])
        if now >= self.profiles.next_refresh(now):
            odd = self.profiles.refresh(now)
            outcome.alerts += self.incidents.set_odd(odd, rows[0], self._profile_of)
        later = rows["warm"] & (rows["time"] >= self.profiles.next_refresh(now))
        return int(later.argmax()) if later.any() else len(rows)

    def _mute(self, sensor_id: str, time: int, outcome: Outcome) -> None:
        if (row := self.members.row_of.get(sensor_id)) is not None:
            member = self.members.rows[row]
            if time > max(member["muted_at"], member["seen_time"]):  # else it is a repeat
                outcome.alerts += self.incidents.close(row, time, "a maintenance window has begun")
                member["muted_at"] = time
                self.members.touch(np.array([row]))

    def _remove(self, sensor_id: str, news: Row, outcome: Outcome) -> None:
        row = self.members.row_of.get(sensor_id)
        if row is not None and self.members.rows["seen_time"][row] <= news["since"]:  # else it is a repeat
            why = "the sensor has moved to another fleet" if news["event"] == MOVED else "the sensor has expired"
            outcome.alerts += self.incidents.close(row, int(news["time"]), why)
            self.members.remove([row])
            self._departed.add(news)

    def _judge(self, candidates: Candidates, peers: Array, outcome: Outcome) -> None:
        if (repeats := self._departed.repeats(candidates.rows)).any():
            candidates = candidates[np.flatnonzero(~repeats)]
            peers = peers.take(np.flatnonzero(~repeats))
        members = self.members
        readings = candidates.rows
        rows = members.find(candidates.ids)
        if (rows < 0).any():
            members.add(list(dict.fromkeys(candidates.ids[rows < 0])))
            rows = members.find(candidates.ids)
        members.rows["id_hash"][rows] = readings["id_hash"]
        members.touch(rows)

        flagged = readings["score"] >= 1
        situations = np.zeros(len(rows), judge.SITUATION)
        if self._settings.enabled:
            copy_fields(peers, situations)
            self._weigh(candidates, rows, situations, outcome)

        def verdict(index: int) -> Verdict:
            profile = self.profiles.name(situations["profile"][index])
            unit = self.profiles.attributes(rows[index]).get("unit") if profile else None
            situation = situations[index] if self._settings.enabled else None
            return Verdict(readings[index], situation, profile, str(unit or ""), candidates.details[index])

        outcome.alerts += self.incidents.update(rows, readings, verdict)
        anomalous = readings["score"] >= 1
        outcome.verdicts.append(readings.take(np.flatnonzero(~IS_NEWS[readings["event"]])))
        outcome.confirmed += int(np.count_nonzero(flagged & anomalous))
        outcome.cleared += int(np.count_nonzero(flagged & ~anomalous))
        outcome.raised += int(np.count_nonzero(~flagged & anomalous))

    def _weigh(self, candidates: Candidates, rows: Array, situations: Array, outcome: Outcome) -> None:
        readings = candidates.rows
        cells = self.profiles.cells
        situations["profile"] = self.profiles.note(rows, candidates.details)
        situations["special_day"] = self._calendar.special(self.name, readings["local"])
        effects, events = self._events.find(readings, candidates.ids, situations, self.profiles.sizes)
        copy_fields(effects, situations)
        outcome.alerts += self.fleet_incident.update(events, readings)
        covariates = self.covariates.of(readings, candidates.details)
        touched = np.zeros(len(cells), bool)
        learning = cells.rows, touched, float(self._settings.threshold)
        judge.judge(self.members.rows, rows, readings, situations, covariates, detectors.SEASONAL, *learning)
        cells.touch(np.flatnonzero(touched))
        readings["ground"] = situations["ground"]

    def _profile_of(self, row: int) -> str | None:
        return self.profiles.name(self.members.rows["profile"][row])
