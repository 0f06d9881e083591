"""The report on a run of both stages.

A sensor has two numbers here. Its *code* is its index in the readings' `ids`. If it is plotted, its *place* is its
index in the page's series.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.content.rules import CUMULATIVE
from sensieve.core.arrays import Array
from sensieve.core.text import format_number
from sensieve.core.times import from_rfc3339
from sensieve.diagnostics.explanation import nearest_peers
from sensieve.engines.in_process import InProcessEngine
from sensieve.evaluation.events import Event
from sensieve.protocol.grounds import EVENT, SETTLING, SPECIAL_DAY
from sensieve.protocol.records import Alert, Batch
from sensieve.protocol.scored import CALM_READINGS
from sensieve.report.page import ANOMALOUS, CLEARED, Item, Overview, Page, Series, page_times, series_of
from sensieve.report.recording import RECORDED, Recording

# Limits that keep the file small enough for a browser.
MOST_SERIES = 400  # and then the peers of the last
MOST_POINTS = 2_000_000  # in the whole file
FEWEST_POINTS = 2000  # to which a series is thinned
MOST_INCIDENTS = 20_000
MOST_CLEARED = 2000  # runs of cleared flags

PEERS = 6  # plotted beside a sensor
OVERVIEW_ROWS = 50
OVERVIEW_COLUMNS = 240

WHY_CLEARED = {
    EVENT: "the fleet moved with it",
    SPECIAL_DAY: "the special day explains it",
    SETTLING: "a recent event or special day explains it",
}
WHY_CLEARED_OTHERWISE = "its peers, its profile or the conditions explain it"


class DetectionReport:
    """Builds the page from a finished run: its recording, and the engine, which knows each sensor's peers."""

    def __init__(self, recording: Recording, ids: list[str], engine: InProcessEngine, config: Config) -> None:
        self._ids = ids
        self._engine = engine
        self._zone = config.zone
        self._points = recording.take_by_sensor()  # by code
        self._code_of = {sensor_id: code for code, sensor_id in enumerate(ids) if code in self._points}
        self._judged = [code for code in self._points if code not in recording.channels]  # sensors and machines
        self._place_of: dict[int, int] = {}  # by code; `page` fills it

        self._machines: dict[str, dict[str, int]] = defaultdict(dict)  # the code of each channel of each machine
        for code, channel in recording.channels.items():
            if code in self._points:
                self._machines[channel.machine][channel.name] = code

    @classmethod
    def of(cls, readings: Batch, config: Config) -> tuple["DetectionReport", list[Alert]]:
        """Run the readings through both stages, and return the report on that run and its alerts."""
        engine = InProcessEngine(config)
        recording = Recording(config)
        alerts = []
        for step in engine.stream(recording.with_channels([readings])):
            recording.add(step.readings, step.sensor)
            alerts += step.alerts
        return cls(recording, readings.ids, engine, config), alerts

    def page(self, title: str, subtitle: str, alerts: Sequence[Alert], events: Sequence[Event] = ()) -> Page:
        """Return the page. It lists the incidents in `alerts`, the cleared flags, and any known `events`."""
        latest_messages = {alert.id: alert for alert in alerts}
        incidents = sorted(latest_messages.values(), key=lambda alert: -alert.score)

        worst_first = self._worst_first(incidents)
        self._choose_plotted(worst_first)
        point_count = sum(len(self._points[code]) for code in self._place_of)
        is_thinned = point_count > MOST_POINTS
        points_per_series = max(MOST_POINTS // len(self._place_of), FEWEST_POINTS) if is_thinned else point_count
        overview_rows = [code for code in worst_first if code in self._place_of][:OVERVIEW_ROWS]

        cleared = [item for code in self._place_of for item in self._cleared_items(code)]
        items = [self._incident_item(alert) for alert in incidents[:MOST_INCIDENTS]]
        items += cleared[:MOST_CLEARED]
        items += self._event_items(events, incidents)

        notes = []
        if len(self._place_of) < len(self._points):
            notes.append(f"Only the worst sensors and their peers are plotted: {len(self._place_of):,}.")
        if is_thinned:
            notes.append("Away from the flags, long series are thinned to their extremes.")
        if len(incidents) > MOST_INCIDENTS:
            notes.append(f"The list has the worst {MOST_INCIDENTS:,} incidents.")
        if len(cleared) > MOST_CLEARED:
            notes.append(f"The list has {MOST_CLEARED:,} runs of cleared flags, of the worst sensors.")

        return Page(
            title=title,
            subtitle=subtitle,
            zone=self._zone.key,
            tiles=self._tiles(incidents),
            overview=self._overview(overview_rows),
            series=[self._series(code, points_per_series) for code in self._place_of],
            items=items,
            notes=notes,
        )

    def _tiles(self, incidents: Sequence[Alert]) -> list[tuple[str, str]]:
        """Return the figures for the top of the page."""
        counts = self._engine.counts
        has_only_machines = len(self._judged) > 0 and len(self._judged) == len(self._machines)
        subjects = "machines" if has_only_machines else "sensors"
        figures = {
            subjects: len(self._judged),
            "readings": counts["readings"],
            "flagged": counts["flags"],
            "cleared by context": counts["cleared"],
            "incidents": len(incidents),
            "critical": len([alert for alert in incidents if alert.severity == "critical"]),
            "still open": len([alert for alert in incidents if alert.status == "firing"]),
        }
        tiles = []
        for plural, count in figures.items():
            label = plural.removesuffix("s") if count == 1 else plural
            tiles.append((label, f"{count:,}"))
        return tiles

    # The plots

    def _worst_first(self, incidents: Sequence[Alert]) -> list[int]:
        """Return the sensors that have incidents, in the order of those, and then the rest by their number of flags."""
        names = [name for alert in incidents for name in _sensors_of(alert)]
        with_incidents = dict.fromkeys(self._code_of[name] for name in names if name in self._code_of)
        others = [code for code in self._judged if code not in with_incidents]
        others.sort(key=lambda code: -np.count_nonzero(self._points[code]["mark"]))
        return [*with_incidents, *others]

    def _choose_plotted(self, worst_first: list[int]) -> None:
        """Give places to the worst sensors, each with its peers."""
        for code in worst_first:
            if len(self._place_of) >= MOST_SERIES:
                break
            for each in code, *self._peers(code):
                self._place_of.setdefault(each, len(self._place_of))

    def _peers(self, code: int) -> list[int]:
        """Return the nearest sensors in its profile, or else others of its fleet. For a machine, its channels."""
        name = self._ids[code]
        if name in self._machines:
            return list(self._machines[name].values())

        sensors = self._engine.content.sensors
        row = sensors.table.row_of.get(name)
        if row is None:
            return []
        fleet = self._engine.context.fleets.get(sensors.fleet_heard(row))
        if fleet is None or name not in fleet.members.row_of:
            return []

        others = nearest_peers(fleet, fleet.members.row_of[name]) or fleet.members.row_of
        usable = (other for other in others if other != name and other in self._code_of and other not in self._machines)
        return [self._code_of[other] for other in islice(usable, PEERS)]

    def _series(self, code: int, most_points: int) -> Series:
        name = self._ids[code]
        series = series_of(name, self._points[code], self._zone, most_points)
        series.peers = [self._place_of[peer] for peer in self._peers(code) if peer in self._place_of]
        series.machine = name in self._machines
        series.about = self._about(name)
        return series

    def _about(self, name: str) -> str:
        """Return the caption of a sensor's plot, or nothing if the content stage does not know the sensor."""
        sensors = self._engine.content.sensors
        row = sensors.table.row_of.get(name)
        if row is None:
            return ""
        state = sensors.table.rows[row]
        about = f"fleet {sensors.fleet_heard(row)}, detector {detectors.name_in(state)}"
        if state["meter"] == CUMULATIVE:
            about += ", a meter, shown as its usage per hour"
        return about

    def _overview(self, codes: list[int]) -> Overview | None:
        """Return the heat map of these sensors, from their first score to the last reading. One sensor gets none."""
        if len(codes) < 2:
            return None
        codes = sorted(codes, key=lambda code: self._ids[code])
        shown = [self._points[code] for code in codes]

        start = self._page_time(min(_first_scored_time(points) for points in shown))
        end = self._page_time(max(int(points["time"][-1]) for points in self._points.values()))
        usual_length = int(np.median([len(points) for points in shown]))
        column_count = max(min(OVERVIEW_COLUMNS, usual_length // 2), 1)
        step = (max(end - start, 0) + 1) / column_count

        scores = np.full((len(codes), column_count), np.nan)
        has_cleared = np.zeros(scores.shape, bool)
        for row, points in enumerate(shown):
            since_start = page_times(points["time"], self._zone) - start
            columns = (since_start // step).astype(int).clip(0, column_count - 1)
            np.fmax.at(scores[row], columns, points["score"])
            has_cleared[row, columns[points["mark"] == CLEARED]] = True
        all_cleared = np.argwhere(has_cleared & (scores < 1))

        is_partial = len(codes) < len(self._judged)
        return Overview(
            rows=[self._place_of[code] for code in codes],
            start=start,
            step=step,
            scores=(np.floor(100 * scores) / 100).tolist(),  # rounded down, so that 0.999 is not shown as 1
            cleared=[(row, column) for row, column in all_cleared.tolist()],
            note=f"the worst {len(codes)} of {len(self._judged):,} sensors" if is_partial else "each sensor",
        )

    # The list

    def _incident_item(self, alert: Alert) -> Item:
        """Return the row of an incident. Its plot shows the channels or the other sensors that the alert names."""
        main_sensor, *other_sensors = _sensors_of(alert)
        channels = self._machines.get(alert.sensor_id or "", {})
        named = [channels[name] for name in alert.channels or () if name in channels]
        named += [self._code_of[name] for name in other_sensors if name in self._code_of]
        main_code = self._code_of.get(main_sensor)
        return Item(
            subject=alert.sensor_id or f"fleet {alert.fleet}",
            series=None if main_code is None else self._place_of.get(main_code),
            kind=alert.kind,
            style=alert.severity,
            start=self._page_time(from_rfc3339(alert.started_at)),
            raised=self._page_time(from_rfc3339(alert.raised_at)),
            end=self._page_time(from_rfc3339(alert.ended_at)) if alert.ended_at else None,
            score=alert.score,
            reason=alert.reason,
            named=[self._place_of[code] for code in named if code in self._place_of],
        )

    def _cleared_items(self, code: int) -> list[Item]:
        """Return a row for each run of a sensor's cleared flags. A run ends as an incident does, when it is calm."""
        points = self._points[code]
        rows = np.flatnonzero(points["mark"] == CLEARED)
        if not len(rows):
            return []
        run_starts = np.flatnonzero(np.diff(rows) > CALM_READINGS) + 1

        items = []
        for run in np.split(points[rows], run_starts):
            first = run[0]
            last = run[-1]
            why = WHY_CLEARED.get(first["ground"], WHY_CLEARED_OTHERWISE)
            reason = f"Cleared: {format_number(first['value'], 0)} was odd for this sensor alone, but {why}."
            items.append(self._span_item(code, "cleared", first["time"], last["time"], run, reason))
        return items

    def _event_items(self, events: Sequence[Event], incidents: Sequence[Alert]) -> list[Item]:
        """Return a row for each known event, which says whether it was caught."""
        if not events:
            return []
        raised: dict[str | None, list[int]] = defaultdict(list)  # the times of each sensor's alerts
        for alert in incidents:
            raised[alert.sensor_id].append(from_rfc3339(alert.raised_at))

        items = []
        for event in events:
            points = self._points.get(event.sensor, np.zeros(0, RECORDED))
            start, stop = np.searchsorted(points["time"], [event.first, event.last + 1])
            inside = points[start:stop]
            has_alert = any(event.first <= time <= event.last for time in raised[self._ids[event.sensor]])
            has_flag = (inside["mark"] == ANOMALOUS).any()
            outcome = "caught" if has_alert or has_flag else "missed"
            what = f"Known event ({event.kind})" if event.kind else "Known event"
            items.append(self._span_item(event.sensor, outcome, event.first, event.last, inside, f"{what}: {outcome}."))
        return items

    def _span_item(self, code: int, kind: str, first: int, last: int, points: Array, reason: str) -> Item:
        """Return a row for a span of event time that is not an incident. Its score is the highest of `points`."""
        start = self._page_time(first)
        return Item(
            subject=self._ids[code],
            series=self._place_of.get(code),
            kind=kind,
            style=kind,
            start=start,
            raised=start,
            end=self._page_time(last),
            score=float(np.fmax.reduce(points["score"], initial=np.nan)),
            reason=reason,
        )

    def _page_time(self, time: int) -> int:
        return int(page_times([time], self._zone).item())


def _sensors_of(alert: Alert) -> list[str]:
    """Return the worst sensors of a fleet alert, or else the alert's own sensor. The list is never empty."""
    return alert.worst or [alert.sensor_id or ""]


def _first_scored_time(points: Array) -> int:
    """Return the time of the first point that has a score, or else of the first point."""
    return int(points["time"][np.isfinite(points["score"]).argmax()])
