"""The report on a run of both stages."""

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
from sensieve.report.page import ANOMALOUS, CLEARED, Item, Overview, Page, Series, clock, series_of
from sensieve.report.recording import RECORDED, Recording

MOST_SERIES, MOST_POINTS, FEWEST_POINTS = 400, 2_000_000, 2000  # in the file, and for each series
MOST_INCIDENTS = 20_000
MOST_CLEARED = 2000
PEERS = 6
OVERVIEW_ROWS = 50
OVERVIEW_COLUMNS = 240
WHY_CLEARED = {
    EVENT: "the fleet moved with it",
    SPECIAL_DAY: "the special day explains it",
    SETTLING: "a recent event or special day explains it",
}


class DetectionReport:
    def __init__(self, recording: Recording, ids: list[str], pipeline: InProcessEngine, config: Config) -> None:
        self._points = recording.by_sensor()
        self._ids = ids
        self._pipeline = pipeline
        self._zone = config.zone
        self._codes = {sensor_id: code for code, sensor_id in enumerate(ids) if code in self._points}
        self._channels: dict[str, dict[str, int]] = defaultdict(dict)
        for code, (machine, name) in recording.channels.items():
            if code in self._points:
                self._channels[machine][name] = code
        self._judged = [code for code in self._points if code not in recording.channels]
        self._last = max((int(points["time"][-1]) for points in self._points.values()), default=0)
        self._places: dict[int, int] = {}  # of the sensors that are plotted

    @classmethod
    def of(cls, readings: Batch, config: Config) -> tuple["DetectionReport", list[Alert]]:
        pipeline = InProcessEngine(config)
        recording = Recording(config)
        alerts = []
        for step in pipeline.stream(recording.with_channels([readings])):
            recording.add(step.readings, step.sensor)
            alerts += step.alerts
        return cls(recording, readings.ids, pipeline, config), alerts

    def page(self, title: str, subtitle: str, alerts: Sequence[Alert], events: Sequence[Event] = ()) -> Page:
        incidents = sorted({alert.id: alert for alert in alerts}.values(), key=lambda alert: -alert.score)
        ranked = self._ranked(incidents)
        raised = defaultdict[str | None, list[int]](list)
        for alert in incidents if events else ():
            raised[alert.sensor_id].append(from_rfc3339(alert.raised_at))
        for code in ranked:
            if len(self._places) < MOST_SERIES:
                for each in code, *self._peers(code):
                    self._places.setdefault(each, len(self._places))
        cleared = [item for code in self._places for item in self._cleared(code)]
        items = [
            *map(self._incident, incidents[:MOST_INCIDENTS]),
            *cleared[:MOST_CLEARED],
            *(self._event(event, raised[self._ids[event.sensor]]) for event in events),
        ]
        counts = self._pipeline.counts
        plotted = sum(len(self._points[code]) for code in self._places)
        most = plotted if plotted <= MOST_POINTS else max(MOST_POINTS // len(self._places), FEWEST_POINTS)
        notes = {
            f"Only the worst sensors and their peers are plotted: {len(self._places):,}.": len(self._places)
            < len(self._points),
            "Away from the flags, long series are thinned to their extremes.": plotted > MOST_POINTS,
            f"The list has the worst {MOST_INCIDENTS:,} incidents.": len(incidents) > MOST_INCIDENTS,
            f"The list has {MOST_CLEARED:,} runs of cleared flags, of the worst sensors.": len(cleared) > MOST_CLEARED,
        }
        figures = {
            "machines" if len(self._channels) == len(self._judged) > 0 else "sensors": len(self._judged),
            "readings": counts["readings"],
            "flagged": counts["flags"],
            "cleared by context": counts["cleared"],
            "incidents": len(incidents),
            "critical": sum(alert.severity == "critical" for alert in incidents),
            "still open": sum(alert.status == "firing" for alert in incidents),
        }
        return Page(
            title=title,
            subtitle=subtitle,
            zone=self._zone.key,
            tiles=[(name.removesuffix("s" * (count == 1)), f"{count:,}") for name, count in figures.items()],
            overview=self._overview([code for code in ranked if code in self._places][:OVERVIEW_ROWS]),
            series=[self._series(code, most) for code in self._places],
            items=items,
            notes=[note for note, holds in notes.items() if holds],
        )

    def _ranked(self, incidents: Sequence[Alert]) -> list[int]:
        """The sensors, by their worst incident and then by their flags."""
        named = (name for alert in incidents for name in alert.worst or [alert.sensor_id or ""])
        troubled = dict.fromkeys(self._codes[name] for name in named if name in self._codes)
        others = (code for code in self._judged if code not in troubled)
        return [*troubled, *sorted(others, key=lambda code: -np.count_nonzero(self._points[code]["mark"]))]

    def _peers(self, code: int) -> list[int]:
        """The nearest in its profile, or else others of its fleet."""
        name = self._ids[code]
        sensors = self._pipeline.content.sensors
        if name in self._channels:
            return list(self._channels[name].values())
        row = sensors.table.row_of.get(name)
        fleet = None if row is None else self._pipeline.context.fleets.get(sensors.fleet_heard(row))
        if fleet is None or name not in fleet.members.row_of:
            return []
        names = nearest_peers(fleet, fleet.members.row_of[name]) or fleet.members.row_of
        usable = (each for each in names if each != name and each in self._codes and each not in self._channels)
        return [self._codes[each] for each in islice(usable, PEERS)]

    def _series(self, code: int, most: int) -> Series:
        name = self._ids[code]
        sensors = self._pipeline.content.sensors
        series = series_of(name, self._points[code], self._zone, most)
        series.peers = [self._places[each] for each in self._peers(code) if each in self._places]
        series.machine = name in self._channels
        if (row := sensors.table.row_of.get(name)) is not None:
            state = sensors.table.rows[row]
            meter = ["a meter, shown as its usage per hour"] * bool(state["meter"] == CUMULATIVE)
            series.about = ", ".join(
                [f"fleet {sensors.fleet_heard(row)}", f"detector {detectors.name_in(state)}", *meter]
            )
        return series

    def _overview(self, codes: list[int]) -> Overview | None:
        if len(codes) < 2:
            return None
        codes = sorted(codes, key=self._ids.__getitem__)
        starts = (
            points["time"][np.isfinite(points["score"]).argmax()] for points in map(self._points.__getitem__, codes)
        )
        first, last = clock([min(starts), self._last], self._zone).tolist()
        columns = max(min(OVERVIEW_COLUMNS, int(np.median([len(self._points[code]) for code in codes])) // 2), 1)
        step = (max(last - first, 0) + 1) / columns
        scores = np.full((len(codes), columns), np.nan)
        cleared = np.zeros(scores.shape, bool)
        for row, code in enumerate(codes):
            places = ((clock(self._points[code]["time"], self._zone) - first) // step).astype(int).clip(0, columns - 1)
            np.fmax.at(scores[row], places, self._points[code]["score"])
            cleared[row, places[self._points[code]["mark"] == CLEARED]] = True
        cells = [(row, column) for row, column in np.argwhere(cleared & (scores < 1)).tolist()]
        note = (
            f"the worst {len(codes)} of {len(self._judged):,} sensors"
            if len(codes) < len(self._judged)
            else "each sensor"
        )
        return Overview(
            [self._places[code] for code in codes], first, step, (np.floor(100 * scores) / 100).tolist(), cells, note
        )

    def _incident(self, alert: Alert) -> Item:
        stamps = [from_rfc3339(each) for each in (alert.started_at, alert.raised_at, alert.ended_at or alert.raised_at)]
        start, raised, end = clock(stamps, self._zone).tolist()
        places = [self._places.get(self._codes.get(name, -1)) for name in alert.worst or [alert.sensor_id or ""]]
        channels = self._channels.get(alert.sensor_id or "", {})
        named = [self._places.get(channels.get(name, -1)) for name in alert.channels or ()] + places[1:]
        return Item(
            subject=alert.sensor_id or f"fleet {alert.fleet}",
            series=places[0],
            kind=alert.kind,
            style=alert.severity,
            start=start,
            raised=raised,
            end=end if alert.ended_at else None,
            score=alert.score,
            reason=alert.reason,
            named=[place for place in named if place is not None],
        )

    def _cleared(self, code: int) -> list[Item]:
        points = self._points[code]
        items = []
        rows = np.flatnonzero(points["mark"] == CLEARED)
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > CALM_READINGS) + 1) if len(rows) else ():
            first, (start, end) = points[run[0]], clock(points["time"][run[[0, -1]]], self._zone).tolist()
            why = WHY_CLEARED.get(first["ground"], "its peers, its profile or the conditions explain it")
            reason = f"Cleared: {format_number(first['value'], 0)} was odd for this sensor alone, but {why}."
            items.append(self._item(code, "cleared", "cleared", start, end, points[run], reason))
        return items

    def _event(self, event: Event, raised: list[int]) -> Item:
        points = self._points.get(event.sensor, np.zeros(0, RECORDED))
        inside = points[slice(*np.searchsorted(points["time"], [event.first, event.last + 1]))]
        alerted = any(event.first <= time <= event.last for time in raised)
        style = "caught" if alerted or (inside["mark"] == ANOMALOUS).any() else "missed"
        start, end = clock([event.first, event.last], self._zone).tolist()
        reason = f"Known event{f' ({event.kind})' * bool(event.kind)}: {style}."
        return self._item(event.sensor, style, style, start, end, inside, reason)

    def _item(self, code: int, kind: str, style: str, start: int, end: int, points: Array, reason: str) -> Item:
        score = float(np.fmax.reduce(points["score"], initial=np.nan))
        return Item(
            subject=self._ids[code],
            series=self._places.get(code),
            kind=kind,
            style=style,
            start=start,
            raised=start,
            end=end,
            score=score,
            reason=reason,
        )
