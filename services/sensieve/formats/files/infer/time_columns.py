"""Guesses which of a table's columns hold the time.

`cells` is always a sample of the table's rows, and `date_columns` are those for which `holds_dates` is true.
"""

import re

import polars as pl

from sensieve.core.errors import InputError
from sensieve.core.times import DAY, HOUR, MINUTE, ZONES
from sensieve.formats.files.infer import dates
from sensieve.formats.files.infer.numbers import as_plain_floats
from sensieve.formats.files.options import OptionNames
from sensieve.formats.files.tables.table import Table
from sensieve.formats.names import TIME_NAMES, find, key_of

DATE_PARTS = ["year", "month", "day"]
CLOCK_PARTS = ["hour", "minute", "second"]
DATE_SAMPLE_CELLS = 100  # of a column, to tell whether it holds dates

# Patterns of names.
_SHORT_PARTS = re.compile(r"(?:^| )(YY|YYYY) MM DD hh( mm( ss)?)?(?: |$)")
_TIME_WORD = re.compile(r"(^|_)(time|timestamp|date|datetime|zeit|datum|fecha|hora|heure|uhrzeit)(_|$)")
_TIME_AS_NAME = re.compile(r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::00)?(?: ?- ?[\d:]+)?")  # 09:30 or 09:30 - 10:00

# Patterns of cells.
_TIME_OF_DAY = r"(?i)^\d\d?[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m?\.?)? ?(?:z|[+-][\d:]+)?$"
_DOTTED_HOUR = r"^\d\d?\.00\.\d\d$"  # 18.00.00 is a time of day, though 18.01.00 could be a date
_COMPACT_TIME = r"^([01]\d|2[0-4])[0-5]\d$"  # 0930
_COMPACT_DATE = r"^(19|20)\d{6}$"  # 20260105
_YEAR = r"^(19|20)\d\d$"
_UNIX_TIME = r"^[12]\d{9}(\d{3}){0,3}([.,]\d+)?$"


def holds_dates(column: pl.Series) -> bool:
    """Tell whether most of a column's first cells are written dates, and not plain numbers."""
    cells = column.drop_nulls().head(DATE_SAMPLE_CELLS)
    are_numbers = 2 * as_plain_floats(cells).count() >= len(cells)
    if are_numbers or cells.str.contains(_DOTTED_HOUR).any():
        return False
    days = dates.take_apart(cells).select(pl.coalesce("dmy", "mdy", "ymd")).to_series()
    return 2 * days.count() > len(cells)


def guess(table: Table, cells: pl.DataFrame, date_columns: list[str], option_names: OptionNames) -> list[str]:
    """Return the columns that make up the time, in the order in which they are joined."""
    parts = _columns_of_parts(table.names, cells, date_columns)
    if parts:
        return parts

    main = _main_column(table.names, cells, date_columns) or _first_column(table, cells, option_names)
    if _lacks_time_of_day(cells[main], is_written=main in date_columns):
        partner = _time_of_day_column(table.names, cells, main)
        if partner:
            return [main, partner]
    return [main]


def qualifiers(names: list[str], cells: pl.DataFrame, last_time_column: str) -> list[str]:
    """Return the columns of AM and PM, or of zones, that directly follow the time."""
    words = ["am", "pm", *ZONES]
    found = []
    for name in names[names.index(last_time_column) + 1 :]:
        if not cells[name].count() or not cells[name].str.to_lowercase().is_in(words).all():
            break
        found.append(name)
    return found


def times_of_day(names: list[str]) -> list[int]:
    """Return the time of day that each of these columns is named by, if there are several and all are. Else none.

    >>> [time // HOUR for time in times_of_day(["08:00", "16:00", "00:00"])]
    [8, 16, 24]
    """
    if len(names) < 2:
        return []
    times = []
    for name in names:
        found = _TIME_AS_NAME.fullmatch(name)
        if not found:
            return []
        times.append(int(found["hour"]) * HOUR + int(found["minute"]) * MINUTE)
    if times[-1] == 0:  # a last 00:00 ends the day
        times[-1] = DAY
    return times


def _columns_of_parts(names: list[str], cells: pl.DataFrame, date_columns: list[str]) -> list[str]:
    """Return the columns of the year, the month, the day and so on, if the time is written like that. Else none."""
    short_parts = _SHORT_PARTS.search(" ".join(names))
    if short_parts:
        return [name for name in names if name in short_parts.group().split()]

    found = [find(names, key) for key in (*DATE_PARTS, *CLOCK_PARTS)]
    parts = [name for name in found if name]
    has_date_parts = [key_of(name) for name in parts[: len(DATE_PARTS)]] == DATE_PARTS
    if not has_date_parts or find(date_columns, *TIME_NAMES):
        return []

    if len(parts) == len(DATE_PARTS):
        for name in names:
            if name not in parts and _holds_times_of_day(cells[name]):
                return [*parts, name]
    return parts


def _main_column(names: list[str], cells: pl.DataFrame, date_columns: list[str]) -> str | None:
    """Return the likeliest column of times or dates, or None if nothing points to one."""
    varying = [name for name in date_columns if cells[name].n_unique() > 1] or date_columns

    # 1. A time in UTC, since that is never in doubt when the clocks change.
    for name in varying:
        if "utc" in key_of(name).split("_") and not re.search(r"(?i)local", name):
            return name

    # 2. The column called timestamp.
    timestamp = find(names, "timestamp")
    if timestamp and not _holds_times_of_day(cells[timestamp]):
        return timestamp

    # 3. A column of dates, best one with a usual name.
    if varying:
        return find(varying, *TIME_NAMES) or varying[0]

    # 4. Any column with a usual name, or with a word for time in its name.
    named = find(names, *TIME_NAMES) or next(filter(_has_time_word, names), None)
    if named:
        return named

    # 5. A column of Unix time.
    return next((name for name in names if _all_match(cells[name], _UNIX_TIME)), None)


def _first_column(table: Table, cells: pl.DataFrame, option_names: OptionNames) -> str:
    """Return the first column, as the last resort. Numbers that go up and down are readings, unless they are years."""
    name = table.names[0]
    values = as_plain_floats(cells[name])
    rises = (values.diff() > 0).sum()
    falls = (values.diff() < 0).sum()
    looks_measured = rises and falls and (values != values.round()).any()
    has_no_direction = 3 * min(rises, falls) > max(rises, falls)
    if (looks_measured or has_no_direction) and not cells[name].str.contains(_YEAR).all():
        raise InputError(
            f'{table.label}: no column seems to hold times, not even "{name}"',
            fix=f"add one, or set {option_names.time_column}",
        )
    return name


def _lacks_time_of_day(column: pl.Series, *, is_written: bool) -> bool:
    """Tell whether a column holds dates alone: written ones that are all at midnight, or ones such as 20260105."""
    if is_written:
        return not (dates.take_apart(column)["clock"] > 0).any()
    return bool(column.str.contains(_COMPACT_DATE).all())


def _time_of_day_column(names: list[str], cells: pl.DataFrame, date_column: str) -> str | None:
    others = [name for name in names if name != date_column]
    for name in others:
        if _holds_times_of_day(cells[name]):
            return name
    for name in others:
        if _has_time_word(name) and _all_match(cells[name], _COMPACT_TIME):
            return name
    return find(names, "hour")


def _holds_times_of_day(column: pl.Series) -> bool:
    """Cells such as 12.30 are also plain numbers, so for those the column's name must speak of time."""
    cells = column.drop_nulls()
    if 2 * cells.str.contains(_TIME_OF_DAY).sum() <= len(cells):
        return False
    return _has_time_word(column.name) or as_plain_floats(cells).has_nulls()


def _has_time_word(name: str) -> bool:
    return _TIME_WORD.search(key_of(name)) is not None


def _all_match(column: pl.Series, pattern: str) -> bool:
    """Tell whether a column has cells, and each matches."""
    return bool(column.count() and column.str.contains(pattern).all())
