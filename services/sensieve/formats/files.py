"""Long and wide CSV files as one batch of readings, sorted by time."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from sensieve.compiled import Array
from sensieve.config import NAMES_ARE_TEXT, Config
from sensieve.errors import InputError
from sensieve.formats import stamps
from sensieve.formats.csv_table import CsvTable, key_of, read_table
from sensieve.formats.wire import Unreadable, check_context, check_id
from sensieve.records import Batch, Context
from sensieve.text import counted

TIME_NAMES = ("timestamp", "time", "datetime", "date_time", "date", "year")

Warn = Callable[[str], None]


def read_files(paths: Sequence[Path], config: Config, warn: Warn) -> Batch:
    """Readings with the same time keep the order that they have in the files."""
    parts = [_read(path, config, warn) for path in paths]
    ids = list(dict.fromkeys(sensor_id for part in parts for sensor_id in part.ids))
    codes = {sensor_id: code for code, sensor_id in enumerate(ids)}
    sensor = np.concatenate([np.array([codes[name] for name in part.ids], np.intp)[part.sensor] for part in parts])
    time, value = (np.concatenate([part.time for part in parts]), np.concatenate([part.value for part in parts]))
    wanted = {name for rule in config.rules for name in rule.covariates or ()} - set(map(config.as_covariate, ids))
    for name in sorted(wanted):
        if not any(each and name in each for part in parts for each in part.context or ()):
            warn(f'no column or sensor has values for the covariate "{name}"')
    order = np.argsort(time, kind="stable")
    context = None
    if any(part.context for part in parts):
        unsorted = [each for part in parts for each in part.context or [None] * len(part)]
        context = [unsorted[index] for index in order.tolist()]
    return Batch(ids, sensor[order], time[order], value[order], np.arange(len(order)), context)


def _read(path: Path, config: Config, warn: Warn) -> Batch:
    table = read_table(path)
    if len(table.names) < 2:
        raise InputError(f"{path}: the first line must name a time column and at least one more, as in timestamp,value")
    if stamps.parse(pl.Series(table.names[:1])).valid[0]:
        raise InputError(f"{path}: the first line holds a reading; add a header such as timestamp,value")
    if table.cells.is_empty():
        raise InputError(f"{path}: there are no readings under the header")
    if table.find("date") and table.find("time") and not table.find("timestamp"):
        raise InputError(f"{path}: the date and the time are in two columns; join them into one called timestamp")
    time_column = table.find(*TIME_NAMES) or table.names[0]
    if stamps.are_spreadsheet_days(table.cells[time_column]):
        where = table.first(table.cells[time_column].is_not_null(), time_column)
        raise InputError(f"{where} looks like a spreadsheet's day number; write {stamps.EXAMPLES}")
    parsed = stamps.parse(table.cells[time_column])
    _report(table, pl.Series(~parsed.valid), time_column, "a timestamp", f"write {stamps.EXAMPLES}", warn)

    others = [name for name in table.names if name != time_column]
    id_column = table.find("sensor_id")
    try:
        layout = _long(table, id_column, others, warn) if id_column else _wide(table, others, config, warn)
        ids, sensor, row, value, context = layout
        for sensor_id in ids:
            check_id(sensor_id)
        for each in {id(each): each for each in context or ()}.values():
            check_context(each)
    except Unreadable as error:
        raise InputError(f"{path}: {error}") from None

    kept = np.flatnonzero(parsed.valid[row] & (sensor >= 0))
    context = None if context is None else [context[index] for index in kept.tolist()]
    batch = Batch(ids, sensor[kept], parsed.time[row[kept]], value[kept], kept, context)
    _localise(batch, parsed.naive[row[kept]], config)
    return batch


_Layout = tuple[list[str], Array, Array, Array, list[Context | None] | None]  # ids; sensor, row, value, context


def _long(table: CsvTable, id_column: str, others: list[str], warn: Warn) -> _Layout:
    """One reading per row; any further columns are its context."""
    value_column = table.find("value")
    if value_column is None:
        raise InputError(f'{table.path}: a file with a "{id_column}" column needs one called "value"')
    names = table.cells[id_column]
    _report(table, names.is_null(), id_column, "a sensor id", "name a sensor in every row", warn)
    ids = names.drop_nulls().unique(maintain_order=True).to_list()
    sensor = names.cast(pl.Enum(ids)).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    extras = [name for name in others if name not in (id_column, value_column)]
    context = _contexts(table, extras) if extras else None
    return ids, sensor, np.arange(len(names)), _values(table, value_column, warn), context


def _wide(table: CsvTable, others: list[str], config: Config, warn: Warn) -> _Layout:
    """One column per sensor, but for those that a rule names as covariates."""
    rules = {name: config.rules[config.rule_index(name)] for name in others}
    wanted = {name: [each for each in rule.covariates or () if each in others] for name, rule in rules.items()}
    covariates = {covariate for names in wanted.values() for covariate in names}
    # A file of covariates alone, such as the weather, holds streams for the sensors of other files.
    if covariates == set(others):
        covariates = set()
    ids = [name for name in others if name not in covariates]
    # Beside a column called "value", text more likely names the sensor; that is an error below.
    for name in [] if table.find("value") else [name for name in ids if table.is_words(name)]:
        warn(f'{table.path}: skipped the column "{name}", which holds text')
        ids.remove(name)
    if not ids:
        raise InputError(f"{table.path}: no column is left to judge; each holds text")
    rows = len(table.cells)
    values = np.column_stack([_values(table, name, warn) for name in ids])
    context = None
    if covariates:
        lists = {tuple(wanted[name]) for name in ids}
        shared = {names: _contexts(table, list(names)) if names else [None] * rows for names in lists}
        context = [each for row in zip(*(shared[tuple(wanted[name])] for name in ids), strict=True) for each in row]
    return (ids, np.tile(np.arange(len(ids)), rows), np.repeat(np.arange(rows), len(ids)), values.ravel(), context)


def _values(table: CsvTable, column: str, warn: Warn) -> Array:
    numbers, text = table.numbers(column)
    cure = "decimals take a point, and a long file needs the header timestamp,sensor_id,value"
    _report(table, text, column, "a number", cure, warn, usable=numbers.count())
    return numbers.to_numpy()


def _contexts(table: CsvTable, columns: list[str]) -> list[Context | None]:
    typed = {}
    for column in columns:
        numbers, text = table.numbers(column)
        if (key := key_of(column)) in NAMES_ARE_TEXT:
            typed[key] = table.cells[column].to_list()
        elif text.sum() > numbers.count():
            typed[column] = table.cells[column].to_list()
        else:
            typed[column] = numbers.set(~numbers.is_finite().fill_null(False), None).to_list()
    return [
        {name: cell for name, cell in zip(typed, row, strict=True) if cell is not None} or None
        for row in zip(*typed.values(), strict=True)
    ]


def _report(
    table: CsvTable, wrong: pl.Series, column: str, what: str, cure: str, warn: Warn, usable: int | None = None
) -> None:
    """A few wrong cells are skipped aloud. More than a tenth mean that the column is in a form we do not read."""
    if count := int(wrong.sum()):
        problem = f'{table.first(wrong, column)} in column "{column}" is not {what}'
        if (count > 1 and count * 9 > (len(wrong) - count if usable is None else usable)) or count == len(wrong):
            raise InputError(f"{problem}; {cure}")
        warn(f"{problem}; skipped {counted(count, 'such cell')}")


def _localise(batch: Batch, naive: Array, config: Config) -> None:
    """Read stamps that have no offset on their sensor's own clock."""
    if not naive.any():
        return
    zones = [config.zone] * len(batch.ids)
    for code, first in zip(*np.unique(batch.sensor, return_index=True), strict=True):
        zones[code] = config.zone_of(config.attributes(batch.ids[code], batch.context_at(first)))
    for zone in set(zones):
        chosen = naive & np.array([each == zone for each in zones])[batch.sensor]
        batch.time[chosen] = stamps.localise(batch.time[chosen], batch.sensor[chosen], zone)
