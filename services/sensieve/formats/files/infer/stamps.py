"""Reads a column of timestamps as event times. `stamp_styles.py` works out the style that it is read in."""

from dataclasses import dataclass
from datetime import UTC
from typing import NamedTuple

import numpy as np
import polars as pl

from sensieve.core.arrays import Array
from sensieve.core.times import DAY, EARLIEST, HOUR, LATEST, SECOND, by_pattern, from_datetime, from_unix
from sensieve.formats.files.infer import dates, numbers

EXAMPLES = "2026-01-05T09:00:00Z, 2026-01-05 09:00 or Unix time"
PLAIN_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?Z?$"
INVALID = LATEST + 1  # the time of a cell that cannot be read

# The forms in which a number can be a time.
UNITS = {"s": SECOND, "ms": 1000, "us": 1, "ns": 0.001}  # of Unix time, each in microseconds
SPREADSHEET_DAYS = "excel"  # 46027.375
YEARS = "years"  # 2026
COMPACT = "compact"  # 20260105 or 202601050900

_SPREADSHEET_1970 = 25_569  # the day number of 1970-01-01
_SECONDS_PER_DAY = DAY // SECOND
_LARGEST_COUNT = 9e18  # just within an int64
_SPELLING_CELLS = 1000  # are enough to see how a column writes its numbers
_NUMERIC = r"^['+-]?[\d.,' ]+([eE][+-]?\d+)?$"
_ORDER_NOTES = {"dmy": "day first", "mdy": "month first"}
_FORM_NOTES = {SPREADSHEET_DAYS: "spreadsheet days", YEARS: "years", COMPACT: "digits of dates"}


@dataclass(frozen=True)
class Stamps:
    """The times of some cells."""

    time: Array  # UTC, or the wall clock where `naive`
    naive: Array  # whether the cell has no offset
    valid: Array  # whether it could be read, and is within the times that are supported


@dataclass(frozen=True)
class Style:
    """How one column writes its times."""

    order: str | None = None  # one of DATE_ORDERS
    form: str | None = None  # one of the forms of numbers above, or a pattern for strptime
    offset: int | None = None  # that the column's name gives to stamps which have none

    def notes(self) -> list[str]:
        """Return what the user is told about this style.

        >>> Style(order="dmy", offset=2 * HOUR).notes()
        ['day first', 'UTC+2']
        """
        notes = []
        if self.order in _ORDER_NOTES:
            notes.append(_ORDER_NOTES[self.order])
        if self.form in _FORM_NOTES:
            notes.append(_FORM_NOTES[self.form])
        if self.offset is not None:
            notes.append(f"UTC{self.offset / HOUR:+g}".removesuffix("+0"))
        return notes


class _Times(NamedTuple):
    """Like `Stamps`, but with INVALID for a cell that has not been read."""

    time: Array
    naive: Array


def parse(text: pl.Series, style: Style = Style()) -> Stamps:
    """Return the time of each cell. Each distinct cell is read once, since a long file repeats its stamps.

    >>> parsed = parse(pl.Series(["1970-01-01T01:00:00Z", "01.01.1970 02:00", "soon"]), Style(order="dmy"))
    >>> parsed.valid.tolist()
    [True, True, False]
    >>> (parsed.time[parsed.valid] // HOUR).tolist(), parsed.naive[parsed.valid].tolist()
    ([1, 2], [False, True])
    """
    text = text.fill_null("")
    cells = text.unique(maintain_order=True)
    if style.form and "%" in style.form:
        time, naive = _parse_by_pattern(cells, style.form)
    else:
        time, naive = _parse_any(cells, style)

    if style.offset is not None:
        time = np.where(naive & (time != INVALID), time - style.offset, time)
        naive = np.zeros_like(naive)
    valid = (time >= EARLIEST) & (time <= LATEST)

    places = np.zeros(0, int)
    if len(text):
        places = text.replace_strict(cells, np.arange(len(cells)), return_dtype=pl.Int64).to_numpy()
    return Stamps(time[places], naive[places], valid[places])


def as_numbers(text: pl.Series) -> pl.Series:
    """Return a column of times as numbers, and null where a cell is none."""
    return numbers.parse(text, numbers.spelling_of(text.head(_SPELLING_CELLS)))


def _parse_any(cells: pl.Series, style: Style) -> _Times:
    """Read written dates and numbers, which one column may mix."""
    if style.form == YEARS:
        cells = cells + "-01-01"
    if style.form == COMPACT or not cells.str.contains(_NUMERIC).any():
        return _parse_written(cells, style.order)

    counts = as_numbers(cells)
    if counts.null_count():
        time, naive = _parse_written(cells, style.order)
    else:
        time = np.full(len(cells), INVALID)
        naive = np.zeros(len(cells), bool)

    counted = np.flatnonzero(np.abs(counts.to_numpy()) < _LARGEST_COUNT)
    if len(counted):
        time[counted] = _from_counts(cells.gather(counted), counts.gather(counted), style.form)
        naive[counted] = style.form == SPREADSHEET_DAYS
    return _Times(time, naive)


def _parse_written(cells: pl.Series, order: str | None) -> _Times:
    time, naive = _parse_plain_iso(cells)
    others = np.flatnonzero(time == INVALID)
    if len(others):
        parts = dates.take_apart(cells.gather(others))
        midnight = pl.coalesce(pl.when("long_year").then("ymd"), order or "dmy")  # 2026-01-05 is read in any order
        instant = midnight + pl.col("clock") - pl.col("offset").fill_null(0)
        time[others] = parts.select(instant).to_series().fill_null(INVALID)
        naive[others] = parts["offset"].is_null()
    return _Times(time, naive)


def _parse_plain_iso(cells: pl.Series) -> _Times:
    """Read plain ISO 8601, which most files have and which needs no taking apart."""
    plain = pl.select(pl.when(cells.str.contains(PLAIN_ISO)).then(cells)).to_series()
    plain = plain.str.replace(" ", "T", literal=True).str.strip_suffix("Z")
    moments = plain.str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="us", strict=False)
    time = moments.cast(pl.Int64).fill_null(INVALID).to_numpy(writable=True)
    return _Times(time, naive=~cells.str.ends_with("Z").to_numpy())


def _from_counts(cells: pl.Series, counts: pl.Series, form: str | None) -> list[int]:
    """Return the times that these numbers stand for. One far out of range is clipped, so that it fits an int64."""
    exact_counts = numbers.as_plain_integers(cells).to_list()  # a float cannot hold nanoseconds
    times = []
    for exact, rounded in zip(exact_counts, counts.to_list(), strict=True):
        time = _from_count(rounded if exact is None else exact, form)
        times.append(min(max(time, -INVALID), INVALID))
    return times


def _from_count(count: float, form: str | None) -> int:
    if form == SPREADSHEET_DAYS:  # its few decimals cannot hold a whole second exactly
        return round((count - _SPREADSHEET_1970) * _SECONDS_PER_DAY) * SECOND
    if form == "ns":  # rounded to microseconds without a float
        return (int(count) + 500) // 1000
    if form in UNITS:
        return round(count * UNITS[form])
    return from_unix(count)


def _parse_by_pattern(cells: pl.Series, pattern: str) -> _Times:
    time = np.full(len(cells), INVALID)
    naive = np.ones(len(cells), bool)
    for index, cell in enumerate(cells):
        try:
            moment = by_pattern(cell, pattern)
        except ValueError:
            continue
        time[index] = from_datetime(moment.replace(tzinfo=moment.tzinfo or UTC))
        naive[index] = moment.tzinfo is None
    return _Times(time, naive)
