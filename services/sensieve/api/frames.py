"""Data frames and dictionaries as readings, and scores as a data frame."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import polars as pl
from msgspec import Struct

from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.formats.files.infer.layout import Layout, find_layout
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.readings import Listener, spool_tables
from sensieve.formats.files.spool import Spool
from sensieve.formats.files.tables import typed
from sensieve.formats.files.tables.table import Chunk, Table, distinct
from sensieve.formats.names import VALUE_NAMES, find
from sensieve.formats.streams import own_json
from sensieve.formats.streams.fields import as_context, as_float, as_time
from sensieve.protocol.records import Batch

_OPTION = re.compile(r"--((?:time|id|value)-column|date-order|time-format|decimal)\b")
_NO_OPTION = re.compile(r"; if it has them, set --separator")


def is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def is_frame(data: object) -> bool:
    return isinstance(data, pl.DataFrame | pl.LazyFrame) or is_pandas(data)


class Roles(Struct):
    """What each column of a pushed frame was taken for. Later frames may hold too few rows to tell."""

    columns: list[str]
    time: list[str]
    ids: list[str]
    values: list[str]
    context: list[str]
    date_order: str | None


def _as_before(known: list[Roles], numeric: set[str], table: Table, sample: Chunk, options: ReadOptions) -> Layout:
    if roles := next((each for each in known if set(each.columns) == set(table.names)), None):
        options = replace(options, date_order=options.date_order or roles.date_order)
        options = replace(options, time_column=roles.time, id_column=roles.ids or ["none"], value_column=roles.values)
        return replace(find_layout(table, sample, options), context=roles.context)
    layout = find_layout(table, sample, options)
    if not options.value_column and not (layout.ids and find(layout.values, *VALUE_NAMES)):
        empty = {name for name in table.names if not sample.cells[name].count() and (name in numeric or not layout.ids)}
        layout.values = [name for name in table.names if name in {*layout.values, *empty} - {*layout.context}]
    known.append(Roles(table.names, layout.time, layout.ids, layout.values, layout.context, layout.style.order))
    return layout


def read_frame(
    data: Any, config: Config, options: ReadOptions, tell: Callable[[str], None], known: list[Roles] | None = None
) -> Spool:
    """By the rules for files. Messages name arguments instead of options. New roles are added to `known`."""
    if not is_frame(data):
        raise InputError(f"give a pandas or polars frame, not {type(data).__name__}; sensieve detect reads files")
    lazy = (_from_pandas(data) if is_pandas(data) else data).lazy()
    if not lazy.select(pl.len()).collect().item():
        return Spool()
    said: list[str] = []
    numeric = {name for name, kind in lazy.collect_schema().items() if kind.is_numeric()}
    finder = find_layout if known is None else partial(_as_before, known, numeric)
    try:
        table = typed.frame("frame", "value", lazy, [])
        spool = spool_tables([table], config, options, Listener(said.append, tell), finder)
    except InputError as error:
        raise InputError(_as_arguments(str(error))) from None
    for warning in said:
        warnings.warn(_as_arguments(warning), stacklevel=3)
    return spool


def _as_arguments(message: str) -> str:
    return (
        _OPTION.sub(lambda option: option[1].replace("-", "_"), _NO_OPTION.sub("", message))
        .replace("--timezone", "timezone in config")
        .replace("--missing", "missing in config")
    )


def _from_pandas(data: Any) -> pl.DataFrame:
    """Column by column, since polars' own conversion needs pyarrow. An index that says something becomes columns."""
    frame = data.to_frame("value" if data.name is None else data.name) if data.ndim == 1 else data
    index = frame.index
    columns = [
        (name or ("timestamp" if level.dtype.kind == "M" else f"index {number} id"), level.to_series())
        for number, name in enumerate(index.names, 1)
        if (level := index.get_level_values(number - 1)).dtype.kind != "i" or name is not None or index.nlevels > 1
    ]
    columns += frame.items()
    names = distinct(["/".join(map(str, name)) if isinstance(name, tuple) else str(name) for name, _ in columns])
    return pl.DataFrame([_series(column).alias(name) for name, (_, column) in zip(names, columns, strict=True)])


def _series(column: Any) -> pl.Series:
    if str(column.dtype).startswith("period"):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        aware = column.dt.tz is not None
        stamps = pl.Series((column.dt.tz_convert(None) if aware else column).to_numpy("datetime64[us]"))
        return stamps.dt.replace_time_zone("UTC") if aware else stamps
    if column.dtype.kind == "m":
        return pl.Series(column.to_numpy("timedelta64[us]"))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pl.Series(column.to_numpy(), nan_to_null=True)
    if column.dtype.kind in "iuf" and column.isna().all():
        return pl.repeat(None, len(column), dtype=pl.Float64, eager=True)
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if missing else str(cell) for cell, missing in cells], dtype=pl.String)


def to_pandas(scores: pl.DataFrame) -> Any:
    frame = sys.modules["pandas"].DataFrame({column.name: column.to_numpy() for column in scores})
    frame["timestamp"] = frame["timestamp"].dt.tz_localize("UTC")
    return frame


def read_dictionaries(readings: Iterable[Mapping[str, Any]], config: Config) -> Batch:
    """Each is shaped like a reading in Kafka. They are put in time order."""
    found: list[tuple[str, int, float, dict[str, Any] | None]] = []
    for number, reading in enumerate(readings, 1):
        try:
            found += (_reading(each, config) for each in _channels(reading))
        except own_json.Unreadable as problem:
            raise InputError(f"reading {number}: {problem}") from None
    columns = own_json.Columns()
    for sensor_id, time, value, context in sorted(found, key=lambda reading: reading[1]):
        columns.extend(0, 0, [sensor_id], [time], [value], context)
    return columns.batch()


def _channels(reading: Any) -> list[Any]:
    if not (isinstance(reading, Mapping) and isinstance(reading.get("values"), Mapping) and "sensor_id" in reading):
        return [reading]
    named = reading["values"].items()
    channels = [{**reading, "sensor_id": f"{reading['sensor_id']}/{name}", "value": value} for name, value in named]
    return channels + [reading] * ("value" in reading or not channels)


def _reading(reading: Any, config: Config) -> tuple[str, int, float, dict[str, Any] | None]:
    if not isinstance(reading, Mapping) or not {"sensor_id", "timestamp", "value"} <= reading.keys():
        raise own_json.Unreadable("wrong_shape", "give a dictionary with sensor_id, timestamp and value")
    sensor_id = reading["sensor_id"]
    value = reading["value"]
    context = reading.get("context") or {}
    if not (isinstance(sensor_id, str) and isinstance(value, Real | Decimal | None) and isinstance(context, Mapping)):
        raise own_json.Unreadable(
            "wrong_shape", "sensor_id must be text, value a number or None, and context a dictionary"
        )
    context = {str(key): x for key, each in context.items() if (x := as_context(_plain(each))) is not None}
    own_json.check_id(sensor_id := str(sensor_id))
    own_json.check_context(context)
    stamp = _plain(reading["timestamp"])
    if isinstance(stamp, datetime) and stamp != stamp:  # pandas' NaT
        stamp = None
    time = own_json.time_of(as_time(stamp, None), sensor_id, context, config)
    return sensor_id, time, as_float(value), context or None


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")
    return value.item() if isinstance(value, np.generic) else value
