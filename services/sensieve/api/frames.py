"""Turns data frames and dictionaries into readings, and scores into a pandas frame."""

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.core.state.fields import StoredStruct
from sensieve.formats.files.infer.find_layout import find_layout
from sensieve.formats.files.infer.layout import Layout
from sensieve.formats.files.options import NO_ID_COLUMN, OptionNames, ReadOptions
from sensieve.formats.files.readings import LayoutFinder, Listener, spool_tables
from sensieve.formats.files.spool import Spool
from sensieve.formats.files.tables import typed
from sensieve.formats.files.tables.table import Chunk, Table, distinct
from sensieve.formats.names import VALUE_NAMES, find
from sensieve.formats.streams.checks import check_context, check_id, time_of
from sensieve.formats.streams.columns import Columns
from sensieve.formats.streams.fields import as_context, as_float, as_time
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import Batch

# What messages about a frame call the options.
ARGUMENTS = OptionNames(
    time_column="time_column",
    id_column="id_column",
    value_column="value_column",
    date_order="date_order",
    time_format="time_format",
    decimal="decimal",
    timezone="timezone in config",
    separator=None,
)

# Values of numpy's `dtype.kind`.
_DATETIME = "M"
_TIMEDELTA = "m"
_INTEGER = "i"
_NUMBERS = "iuf"


class Roles(StoredStruct):
    """What each column of a pushed frame was taken for. Later frames may hold too few rows to tell."""

    columns: list[str]  # all of them, by which a later frame is recognised
    time: list[str]
    ids: list[str]
    values: list[str]
    context: list[str]
    date_order: str | None


class _Reading(NamedTuple):
    sensor_id: str
    time: int
    value: float
    context: dict[str, Any] | None


def is_pandas(data: object) -> bool:
    """Tell whether this is a pandas frame or series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def is_frame(data: object) -> bool:
    return isinstance(data, pl.DataFrame | pl.LazyFrame) or is_pandas(data)


def read_frame(
    data: Any, config: Config, options: ReadOptions, tell: Callable[[str], None], known: list[Roles] | None = None
) -> Spool:
    """Return the readings of a pandas or polars frame, read by the rules for files.

    `tell` gets the line that says how it was read.
    If `known` is given, a frame with the columns of one of those roles is read by them, and new roles are added to it.

    >>> frame = pl.DataFrame({"time": ["2026-01-05 09:00"], "flow": [1.5]})
    >>> spool = read_frame(frame, Config(), ReadOptions(), tell=lambda line: None)
    >>> spool.ids, spool.whole().value.tolist()
    (['flow'], [1.5])
    """
    if not is_frame(data):
        cause = f"give a pandas or polars frame, not {type(data).__name__}"
        raise InputError(cause, fix="sensieve detect reads files")
    frame = _from_pandas(data) if is_pandas(data) else data
    lazy = frame.lazy()
    if not lazy.select(pl.len()).collect().item():
        return Spool()

    finder: LayoutFinder = find_layout
    if known is not None:
        numeric = {name for name, kind in lazy.collect_schema().items() if kind.is_numeric()}
        finder = partial(_remembered_layout, known, numeric)

    table = typed.from_frame("frame", "value", lazy, how=[])
    messages: list[str] = []
    listener = Listener(warn=messages.append, tell=tell)
    spool = spool_tables([table], config, replace(options, option_names=ARGUMENTS), listener, finder)
    for message in messages:
        warnings.warn(message, stacklevel=3)  # at the user's call of `detect` or `push`
    return spool


def _remembered_layout(
    known: list[Roles], numeric: set[str], table: Table, sample: Chunk, options: ReadOptions
) -> Layout:
    """Return the layout of an earlier frame with these columns. Or else find one, and add its roles to `known`."""
    for roles in known:
        if set(roles.columns) == set(table.names):
            as_before = replace(
                options,
                time_column=roles.time,
                id_column=roles.ids or [NO_ID_COLUMN],
                value_column=roles.values,
                date_order=options.date_order or roles.date_order,
            )
            return replace(find_layout(table, sample, as_before), context=roles.context)

    layout = find_layout(table, sample, options)
    has_value_column = layout.ids and find(layout.values, *VALUE_NAMES)
    if not options.value_column and not has_value_column:
        # A column that is empty in this frame may have values in the next.
        empty = {name for name in table.names if not sample.cells[name].count()}
        if layout.ids:
            empty &= numeric
        values = {*layout.values, *empty} - set(layout.context)
        layout.values = [name for name in table.names if name in values]
    known.append(Roles(table.names, layout.time, layout.ids, layout.values, layout.context, layout.style.order))
    return layout


def _from_pandas(data: Any) -> pl.DataFrame:
    """Convert a frame or a series column by column, since polars' own conversion needs pyarrow."""
    frame = data
    if data.ndim == 1:
        frame = data.to_frame("value" if data.name is None else data.name)

    labelled = [*_index_columns(frame.index), *frame.items()]
    names = distinct([_as_name(label) for label, _ in labelled])
    columns = [_from_pandas_column(column) for _, column in labelled]
    return pl.DataFrame([column.alias(name) for column, name in zip(columns, names, strict=True)])


def _index_columns(index: Any) -> list[tuple[Any, Any]]:
    """Return each level of a pandas index as a label and a column. Plain row numbers say nothing, and are left out."""
    columns = []
    for place, name in enumerate(index.names):
        level = index.get_level_values(place)
        numbers_rows = level.dtype.kind == _INTEGER and name is None and index.nlevels == 1
        if not numbers_rows:
            default_name = "timestamp" if level.dtype.kind == _DATETIME else f"index {place + 1} id"
            columns.append((name or default_name, level.to_series()))
    return columns


def _as_name(label: Any) -> str:
    """Return a pandas label as text. One of several levels is a tuple."""
    if isinstance(label, tuple):
        return "/".join(map(str, label))
    return str(label)


def _from_pandas_column(column: Any) -> pl.Series:
    """Keep times, durations and numpy's numbers as they are. Anything else becomes text."""
    if str(column.dtype).startswith("period"):
        column = column.dt.to_timestamp()
    kind = column.dtype.kind

    if kind == _DATETIME:
        if column.dt.tz is None:
            return pl.Series(column.to_numpy("datetime64[us]"))
        in_utc = column.dt.tz_convert(None)
        return pl.Series(in_utc.to_numpy("datetime64[us]")).dt.replace_time_zone("UTC")
    if kind == _TIMEDELTA:
        return pl.Series(column.to_numpy("timedelta64[us]"))
    if kind in _NUMBERS and isinstance(column.dtype, np.dtype):
        return pl.Series(column.to_numpy(), nan_to_null=True)
    if kind in _NUMBERS and column.isna().all():
        return pl.repeat(None, len(column), dtype=pl.Float64, eager=True)

    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pl.Series([None if is_missing else str(cell) for cell, is_missing in cells], dtype=pl.String)


def to_pandas(scores: pl.DataFrame) -> Any:
    """Return a frame of scores in pandas, which the caller must have imported."""
    pandas = sys.modules["pandas"]
    frame = pandas.DataFrame({column.name: column.to_numpy() for column in scores})
    frame["timestamp"] = frame["timestamp"].dt.tz_localize("UTC")
    return frame


def read_dictionaries(readings: Iterable[Mapping[str, Any]], config: Config) -> Batch:
    """Return dictionaries that are shaped like a reading in Kafka as a batch, in time order.

    >>> given = [{"sensor_id": "pump", "timestamp": "2026-01-05T09:00:00Z", "values": {"flow": 1.5, "power": 7}}]
    >>> read_dictionaries(given, Config()).ids
    ['pump/flow', 'pump/power']
    """
    found: list[_Reading] = []
    for number, given in enumerate(readings, 1):
        try:
            for single in _one_for_each_value(given):
                found.append(_read_dictionary(single, config))
        except Unreadable as problem:
            raise InputError(f"reading {number}: {problem}") from None

    columns = Columns()
    for reading in sorted(found, key=lambda reading: reading.time):
        # There is no Kafka record, so its offset and the index within it are 0.
        columns.extend(0, 0, [reading.sensor_id], [reading.time], [reading.value], reading.context)
    return columns.batch()


def _one_for_each_value(given: Any) -> list[Any]:
    """Split a dictionary with `values` into one for each channel. Anything else is left for `_read_dictionary`."""
    has_channels = isinstance(given, Mapping) and isinstance(given.get("values"), Mapping) and "sensor_id" in given
    if not has_channels:
        return [given]

    singles = []
    for channel, value in given["values"].items():
        singles.append({**given, "sensor_id": f"{given['sensor_id']}/{channel}", "value": value})
    if "value" in given or not singles:
        singles.append(given)
    return singles


def _read_dictionary(given: Any, config: Config) -> _Reading:
    """Check one reading as the workers would. Raises Unreadable."""
    if not isinstance(given, Mapping) or not {"sensor_id", "timestamp", "value"} <= given.keys():
        raise Unreadable("wrong_shape", "give a dictionary with sensor_id, timestamp and value")
    sensor_id = given["sensor_id"]
    value = given["value"]
    reported = given.get("context") or {}
    if not (isinstance(sensor_id, str) and isinstance(value, Real | Decimal | None) and isinstance(reported, Mapping)):
        detail = "sensor_id must be text, value a number or None, and context a dictionary"
        raise Unreadable("wrong_shape", detail)

    context = {}
    for key, item in reported.items():
        usable = as_context(_without_numpy(item))
        if usable is not None:
            context[str(key)] = usable
    sensor_id = str(sensor_id)  # it may be numpy's kind of string
    check_id(sensor_id)
    check_context(context)

    stamp = _without_numpy(given["timestamp"])
    if isinstance(stamp, datetime) and stamp != stamp:  # pandas' NaT
        stamp = None
    time = time_of(as_time(stamp, None), sensor_id, context, config)
    return _Reading(sensor_id, time, as_float(value), context or None)


def _without_numpy(value: Any) -> Any:
    """Return a numpy scalar as Python's own kind of value, and anything else as it is."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]")  # in nanoseconds, it would become an int
    return value.item() if isinstance(value, np.generic) else value
