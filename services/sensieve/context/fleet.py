"""The context stage for one fleet: it takes candidates in their final order, and gives verdicts and alerts.

Read `Fleet.judge_before`, and then `Fleet._judge_run`. Between them they hold every step, in order.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sensieve import detectors
from sensieve.alerts import tracking
from sensieve.alerts.fleet_incident import FleetIncident
from sensieve.alerts.incidents import Incidents, TimedAlert
from sensieve.alerts.reasons import Verdict
from sensieve.config.settings import ContextSection
from sensieve.context import judge
from sensieve.context.evidence.covariates import Covariates
from sensieve.context.evidence.fleet_events import FleetEvents
from sensieve.context.evidence.peers import Peers, nearly_all_moved
from sensieve.context.ordering.departed import Departed
from sensieve.context.ordering.waiting_blocks import Candidates
from sensieve.context.ordering.waiting_room import WaitingRoom
from sensieve.context.profiles import fleet_profiles
from sensieve.context.profiles.fleet_profiles import Profiles
from sensieve.core.arrays import Array, Row, copy_fields
from sensieve.core.state.fields import Changes, Fields, Stateful, present, snapshot_of, take_changes_of
from sensieve.core.state.migrations import Added
from sensieve.core.state.table import NO_ROW, SensorTable
from sensieve.formats.side_tables.calendars import Calendar
from sensieve.protocol.news import ENDS_INCIDENTS, IS_NEWS, MAINTAINED, MOVED
from sensieve.protocol.records import Alert

# A *member* is a sensor's row in its fleet. The verdict, the profiles and the incidents each keep some fields in it.
# The names are stored, so a change to any of those lists needs a step in MEMBER_MIGRATIONS.
MEMBER = np.dtype([("id_hash", "u8"), *judge.FIELDS, *fleet_profiles.FIELDS, *tracking.FIELDS])
MEMBER_MIGRATIONS = (Added("muted_at", 0), Added("latest", 0.0))


@dataclass
class Outcome:
    """What the context stage made of the candidates that came due."""

    alerts: list[TimedAlert] = field(default_factory=list)
    verdicts: list[Array] = field(default_factory=list)  # SCORED rows, as they stand after both stages
    judged: int = 0  # candidates that came due
    confirmed: int = 0  # flags that still score 1 or more
    cleared: int = 0  # flags that now score less
    raised: int = 0  # readings that were no flags, and now score 1 or more

    def add_verdicts(self, readings: Array, was_flagged: Array) -> None:
        """Keep and count these judged candidates. `was_flagged` is what the content stage made of each."""
        is_reading = ~IS_NEWS[readings["event"]]
        self.verdicts.append(readings.take(np.flatnonzero(is_reading)))

        is_anomalous = readings["score"] >= 1
        self.confirmed += int(np.count_nonzero(was_flagged & is_anomalous))
        self.cleared += int(np.count_nonzero(was_flagged & ~is_anomalous))
        self.raised += int(np.count_nonzero(~was_flagged & is_anomalous))


class Fleet:
    """All that the context stage knows of one fleet.

    A part whose fields are not among `fields` starts empty. So a fleet also opens from what `export` gives, and a
    command that only shows a fleet need load no more than it shows.
    """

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

    @property
    def is_empty(self) -> bool:
        """Whether it has no sensor, no waiting candidate and no open incident."""
        return not (len(self.members) or len(self.waiting) or len(self.fleet_incident))

    def judge_before(self, horizon: int, outcome: Outcome) -> None:
        """Judge the waiting candidates from before the event time `horizon`, and add the results to `outcome`."""
        # 1. Take them out of the waiting room, in their final order.
        candidates = self.waiting.release(horizon)
        summaries = self.waiting.release_summaries(horizon)
        if not len(candidates) and not len(summaries):
            return
        outcome.judged += len(candidates)

        # 2. See from the summaries what each one's peers were doing.
        peers = self._peers.observe(candidates.rows, summaries)
        candidates, peers = self._without_needless_witnesses(candidates, peers)

        # 3. Judge them in *runs*, since a kernel must not meet a change of members or profiles midway.
        # A run ends at news that ends a sensor's incidents, and wherever the profiles are to be refreshed.
        start = 0
        for index in np.flatnonzero(ENDS_INCIDENTS[candidates.rows["event"]]).tolist():
            self._judge_between_refreshes(candidates[start:index], peers[start:index], outcome)
            self._take_news(candidates.ids[index], candidates.rows[index], outcome)
            start = index + 1
        self._judge_between_refreshes(candidates[start:], peers[start:], outcome)

    def firing(self) -> list[Alert]:
        """Return the alerts of all open incidents."""
        return self.incidents.firing() + self.fleet_incident.firing()

    def snapshot(self) -> Changes:
        return snapshot_of(self._parts)

    def take_changes(self) -> Changes:
        return take_changes_of(self._parts)

    def export(self) -> dict[str, bytes]:
        """Return what the fleet has learned, without its place in any stream and without its open incidents."""
        members = SensorTable("member", MEMBER, present(self.members.snapshot()))
        members.rows["open"] = False
        return present(snapshot_of([members, self.profiles, self.covariates]))

    def _judge_between_refreshes(self, candidates: Candidates, peers: Array, outcome: Outcome) -> None:
        """Judge these candidates run by run, and refresh the profiles in between whenever that is due."""
        start = 0
        while start < len(candidates):
            remaining = candidates.rows[start:]
            self._refresh_if_due(remaining[0], outcome)
            stop = start + self._run_length(remaining)
            self._judge_run(candidates[start:stop], peers[start:stop], outcome)
            start = stop

    def _judge_run(self, candidates: Candidates, peers: Array, outcome: Outcome) -> None:
        """Take one run of candidates from their content scores to their alerts."""
        # 4. Find each one's sensor among the members.
        candidates, peers = self._without_replayed_silences(candidates, peers)
        readings = candidates.rows
        member_rows = self._find_or_add_members(candidates)
        was_flagged = readings["score"] >= 1

        situations = None
        if self._settings.enabled:
            # 5. Gather the evidence. A fleet-wide event fires its one alert here, before it clears any flag.
            situations = self._situations(candidates, member_rows, peers, outcome)
            covariates = self.covariates.look_up(readings, candidates.details)

            # 6. Confirm, clear or raise each score.
            self._revise_scores(readings, member_rows, situations, covariates)

        # 7. Open and end the sensors' incidents by the final scores.
        verdict_at = partial(self._verdict, candidates, member_rows, situations)
        outcome.alerts += self.incidents.update(member_rows, readings, verdict_at)
        outcome.add_verdicts(readings, was_flagged)

    def _without_needless_witnesses(self, candidates: Candidates, peers: Array) -> tuple[Candidates, Array]:
        """Drop each witness unless nearly all its peers have moved. Those that remain become plain candidates."""
        is_needed = nearly_all_moved(peers) & self._settings.enabled
        kept = np.flatnonzero(~candidates.rows["witness"] | is_needed)
        if len(kept) < len(candidates):
            candidates = candidates[kept]
            peers = peers.take(kept)
        candidates.rows["witness"] = False
        return candidates, peers

    def _without_replayed_silences(self, candidates: Candidates, peers: Array) -> tuple[Candidates, Array]:
        is_replayed = self._departed.replayed_silences(candidates.rows)
        if not is_replayed.any():
            return candidates, peers
        kept = np.flatnonzero(~is_replayed)
        return candidates[kept], peers.take(kept)

    def _find_or_add_members(self, candidates: Candidates) -> Array:
        """Return each candidate's row in `members`, and mark those rows as changed."""
        members = self.members
        member_rows = members.find(candidates.ids)
        is_new = member_rows == NO_ROW
        if is_new.any():
            new_ids = list(dict.fromkeys(candidates.ids[is_new]))
            members.add(new_ids)
            member_rows = members.find(candidates.ids)
        members.rows["id_hash"][member_rows] = candidates.rows["id_hash"]
        members.touch(member_rows)
        return member_rows

    def _situations(self, candidates: Candidates, member_rows: Array, peers: Array, outcome: Outcome) -> Array:
        """Return a SITUATION row for each candidate, and open or end the fleet's own incident."""
        readings = candidates.rows
        situations = np.zeros(len(readings), judge.SITUATION)
        copy_fields(peers, situations)
        situations["profile"] = self.profiles.assign(member_rows, candidates.details)
        situations["special_day"] = self._calendar.special(self.name, readings["local"])

        effects, events = self._events.find(readings, candidates.ids, situations, self.profiles.sizes)
        copy_fields(effects, situations)
        outcome.alerts += self.fleet_incident.update(events, readings)
        return situations

    def _revise_scores(self, readings: Array, member_rows: Array, situations: Array, covariates: Array) -> None:
        """Run the kernel that gives the verdicts. It rewrites `readings`, and the profiles learn from them."""
        cells = self.profiles.cells
        cell_changed = np.zeros(len(cells), bool)
        judge.judge(
            judge.Run(readings=readings, member_rows=member_rows, situations=situations, covariates=covariates),
            judge.Learned(members=self.members.rows, cells=cells.rows, cell_changed=cell_changed),
            judge.Options(is_seasonal=detectors.SEASONAL, threshold=float(self._settings.threshold)),
        )
        cells.touch(np.flatnonzero(cell_changed))
        readings["ground"] = situations["ground"]

    def _verdict(self, candidates: Candidates, member_rows: Array, situations: Array | None, index: int) -> Verdict:
        """Return what an alert needs to know of one judged candidate. Few candidates cause one."""
        reading = candidates.rows[index]
        detail = candidates.details[index]
        if situations is None:
            return Verdict(reading, situation=None, profile=None, unit="", detail=detail)

        situation = situations[index]
        profile = self.profiles.name(situation["profile"])
        unit = self.profiles.attributes(member_rows[index]).get("unit") if profile else None
        return Verdict(reading, situation, profile, str(unit or ""), detail)

    def _refresh_if_due(self, reading: Row, outcome: Outcome) -> None:
        """Regroup the sensors if this reading's time calls for that. Only a reading past its warm-up can."""
        if not (self._settings.enabled and reading["warm"]):
            return
        now = int(reading["time"])
        if now >= self.profiles.next_refresh(now):
            odd_scores = self.profiles.refresh(now)
            outcome.alerts += self.incidents.set_odd(odd_scores, reading, self._profile_of)

    def _run_length(self, readings: Array) -> int:
        """Return how many of these readings come before the next one that may call for a refresh."""
        is_warm = readings["warm"]
        if not (self._settings.enabled and is_warm.any()):
            return len(readings)
        if not is_warm[0]:
            return int(is_warm.argmax())

        next_refresh = self.profiles.next_refresh(int(readings["time"][0]))
        calls_for_refresh = is_warm & (readings["time"] >= next_refresh)
        if calls_for_refresh.any():
            return int(calls_for_refresh.argmax())
        return len(readings)

    def _profile_of(self, row: int) -> str | None:
        return self.profiles.name(self.members.rows["profile"][row])

    def _take_news(self, sensor_id: str, news: Row, outcome: Outcome) -> None:
        """Act on news that ends a sensor's incidents: it has entered a maintenance window, or has left the fleet."""
        row = self.members.row_of.get(sensor_id)
        if row is None:
            return
        if news["event"] == MAINTAINED:
            self._begin_maintenance(row, int(news["time"]), outcome)
        else:
            self._remove_member(row, news, outcome)

    def _begin_maintenance(self, row: int, time: int, outcome: Outcome) -> None:
        member = self.members.rows[row]
        is_replayed = time <= max(member["muted_at"], member["seen_time"])
        if is_replayed:
            return
        outcome.alerts += self.incidents.close(row, time, "a maintenance window has begun")
        member["muted_at"] = time
        self.members.touch(np.array([row]))

    def _remove_member(self, row: int, news: Row, outcome: Outcome) -> None:
        is_replayed = self.members.rows["seen_time"][row] > news["since"]
        if is_replayed:
            return
        why = "the sensor has moved to another fleet" if news["event"] == MOVED else "the sensor has expired"
        outcome.alerts += self.incidents.close(row, int(news["time"]), why)
        self.members.remove([row])
        self._departed.add(news)
