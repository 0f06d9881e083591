"""Reads the `--labels` file, which says when something was really wrong."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, from_local
from sensieve.formats.files.infer import stamp_styles, stamps
from sensieve.formats.files.tables import read_whole
from sensieve.formats.files.tables.table import Chunk

START_NAMES = ("start", "first", "from", "started_at", "start_time", "timestamp", "time", "datetime", "date", "ts", "t")
END_NAMES = ("end", "last", "to", "ended_at", "end_time")
FLAG_NAMES = ("label", "anomaly", "is_anomaly")

_NORMAL = ["0", "0.0", "false", "no", "normal"]  # in the column of flags; anything else is an anomaly
_BARE_DATE = r"^\w{1,9}[-/. ]+\w{1,9}[-/., ]+\d{1,4}$"


@dataclass(frozen=True)
class Label:
    """One known event, from the time `first` to the time `last`, both included."""

    sensor_id: str | None  # None for every sensor
    first: int
    last: int
    kind: str


def read_labels(path: Path, config: Config, date_order: str | None = None) -> list[Label]:
    """Return the events in a file that has a row for each event, or a row with a flag for each reading."""
    table = read_whole(path, START_NAMES)
    start_column = table.find(*START_NAMES)
    if start_column is None:
        raise InputError(f"{path}: the header must name the columns, as in sensor_id,start,end")
    end_column = table.find(*END_NAMES) or start_column
    has_ends = end_column != start_column
    ids = _optional_column(table, "sensor_id")
    kinds = [kind or "" for kind in _optional_column(table, "kind")]

    # Either column may show the order of day and month.
    style = stamp_styles.style_in_side_table(table, [start_column, end_column], date_order)
    first = _times(table, start_column, style, ids, config)
    last = _times(table, end_column, style, ids, config)
    if has_ends:  # an end that is a bare date takes in that day
        is_bare_date = table.cells[end_column].str.contains(_BARE_DATE).to_numpy()
        last = np.where(is_bare_date, last + DAY - 1, last)
    backwards = pl.Series(last < first)
    if backwards.any():
        raise InputError(f"{table.quote_first(backwards, end_column)} is before its start", fix="swap the two")
    rows = list(map(Label, ids, first.tolist(), last.tolist(), kinds))

    flag_column = table.find(*FLAG_NAMES)
    if flag_column is None:
        return rows
    is_normal = table.cells[flag_column].fill_null("0").str.to_lowercase().is_in(_NORMAL)
    anomalous = (~is_normal).to_list()
    if has_ends:
        return [row for row, is_anomalous in zip(rows, anomalous, strict=True) if is_anomalous]
    return _join_runs(rows, anomalous)


def _optional_column(table: Chunk, key: str) -> list[str | None]:
    column = table.find(key)
    return table.cells[column].to_list() if column else [None] * len(table.cells)


def _times(table: Chunk, column: str, style: stamps.Style, ids: list[str | None], config: Config) -> Array:
    """Return a column's times. One with no offset is in its sensor's zone."""
    parsed = stamps.parse(table.cells[column], style)
    if not parsed.valid.all():
        cause = f"{table.quote_first(pl.Series(~parsed.valid), column)} is not a timestamp"
        raise InputError(cause, fix=f"write {stamps.EXAMPLES}")

    zones = {sensor_id: config.zone_of(config.attributes(sensor_id or "", None)) for sensor_id in set(ids)}
    for zone in set(zones.values()):
        is_in_zone = np.array([zones[sensor_id] == zone for sensor_id in ids], bool)
        chosen = parsed.naive & is_in_zone
        parsed.time[chosen] = from_local(parsed.time[chosen], zone)
    return parsed.time


def _join_runs(rows: list[Label], anomalous: list[bool]) -> list[Label]:
    """Return one event for each run of a sensor's anomalous readings.

    >>> rows = [Label("pump", time, time, "") for time in (1, 2, 3, 4)]
    >>> [(event.first, event.last) for event in _join_runs(rows, [True, True, False, True])]
    [(1, 2), (4, 4)]
    """
    events: list[Label] = []
    open_events: dict[str | None, int] = {}  # by sensor, an index into `events`
    for index in sorted(range(len(rows)), key=lambda index: rows[index].first):
        row = rows[index]
        if not anomalous[index]:
            open_events.pop(row.sensor_id, None)
        elif row.sensor_id in open_events:
            place = open_events[row.sensor_id]
            events[place] = replace(events[place], last=row.last)
        else:
            open_events[row.sensor_id] = len(events)
            events.append(row)
    return events
