"""The `--labels` file: when something was really wrong."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, from_local
from sensieve.formats.files.infer import stamps
from sensieve.formats.files.tables import read_whole
from sensieve.formats.files.tables.table import Chunk
from sensieve.formats.names import TIME_NAMES

STARTS = ("start", "first", "from", "started_at", "start_time", *TIME_NAMES[:6])
ENDS = ("end", "last", "to", "ended_at", "end_time")
_NORMAL = ["0", "0.0", "false", "no", "normal"]


@dataclass(frozen=True)
class Label:
    sensor_id: str | None  # None for every sensor
    first: int
    last: int
    kind: str


def read_labels(path: Path, config: Config, date_order: str | None = None) -> list[Label]:
    table = read_whole(path, STARTS)
    start = table.find(*STARTS)
    if start is None:
        raise InputError(f"{path}: the header must name the columns, as in sensor_id,start,end")
    end = table.find(*ENDS) or start
    ids, kinds = (_column(table, table.find(name)) for name in ("sensor_id", "kind"))
    style = stamps.style_in(table, [start, end], date_order)  # either may show the order of day and month
    first = _times(table, start, style, ids, config)
    last = _times(table, end, style, ids, config)
    if end != start:  # an end that is a bare date takes in that day
        last += table.cells[end].str.contains(r"^\w{1,9}[-/. ]+\w{1,9}[-/., ]+\d{1,4}$").to_numpy() * (DAY - 1)
    if (backwards := pl.Series(last < first)).any():
        raise InputError(f"{table.first(backwards, end)} is before its start; swap the two")
    labels = list(map(Label, ids, first.tolist(), last.tolist(), (kind or "" for kind in kinds)))
    if (flag := table.find("label", "anomaly", "is_anomaly")) is None:
        return labels
    anomalous = ~table.cells[flag].fill_null("0").str.to_lowercase().is_in(_NORMAL)
    return (
        _runs(labels, anomalous.to_list())
        if end == start
        else [x for x, bad in zip(labels, anomalous, strict=True) if bad]
    )


def _column(table: Chunk, name: str | None) -> list[str | None]:
    return table.cells[name].to_list() if name else [None] * len(table.cells)


def _times(table: Chunk, column: str, style: stamps.Style, ids: list[str | None], config: Config) -> Array:
    parsed = stamps.parse(table.cells[column], style)
    if not parsed.valid.all():
        raise InputError(f"{table.first(pl.Series(~parsed.valid), column)} is not a timestamp; write {stamps.EXAMPLES}")
    zones = {sensor_id: config.zone_of(config.attributes(sensor_id or "", None)) for sensor_id in set(ids)}
    for zone in set(zones.values()):
        chosen = parsed.naive & np.array([zones[sensor_id] == zone for sensor_id in ids], bool)
        parsed.time[chosen] = from_local(parsed.time[chosen], zone)
    return parsed.time


def _runs(rows: list[Label], anomalous: list[bool]) -> list[Label]:
    """With a row for every reading, consecutive anomalous ones are one event."""
    events: list[Label] = []
    open_at: dict[str | None, int] = {}
    for row, bad in sorted(zip(rows, anomalous, strict=True), key=lambda pair: pair[0].first):
        if not bad:
            open_at.pop(row.sensor_id, None)
        elif (at := open_at.get(row.sensor_id)) is not None:
            events[at] = Label(row.sensor_id, events[at].first, row.last, events[at].kind)
        else:
            open_at[row.sensor_id] = len(events)
            events.append(row)
    return events
