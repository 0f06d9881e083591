"""A file's column of timestamps as event times."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC

import numpy as np
import polars as pl

from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, EARLIEST, HOUR, LATEST, MINUTE, SECOND, by_pattern, from_datetime, from_unix
from sensieve.formats.files.infer import dates, numbers
from sensieve.formats.files.options import DATE_ORDERS, ReadOptions
from sensieve.formats.files.tables.table import Chunk

EXAMPLES = "2026-01-05T09:00:00Z, 2026-01-05 09:00 or Unix time"
UNITS = {"s": SECOND, "ms": 1000, "us": 1, "ns": 0.001}
INVALID = LATEST + 1

_YEARS = (1500, 2200)  # a column of whole numbers in this range holds years, not the first hour of 1970
_SPREADSHEET_DAYS = (25_000, 60_000)  # 1968 to 2064
_SPREADSHEET_1970 = 25_569
_USUAL = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?Z?$"
_NUMERIC = r"^['+-]?[\d.,' ]+([eE][+-]?\d+)?$"
_COMPACT = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?$"
_IN_NAME = re.compile(rf"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:{dates.OFFSET.replace('?<', '?P<')})?")
_DESCRIBED = {
    "dmy": "day first",
    "mdy": "month first",
    "excel": "spreadsheet days",
    "years": "years",
    "compact": "digits of dates",
}


@dataclass(frozen=True)
class Stamps:
    time: Array  # UTC, or the wall clock where `naive`
    naive: Array
    valid: Array


@dataclass(frozen=True)
class Style:
    """How one column writes its times."""

    order: str | None = None
    form: str | None = None  # of numbers: a unit, "excel", "years" or "compact"; or a pattern for strptime
    offset: int | None = None  # that the column's name gives to stamps which have none

    def __str__(self) -> str:
        offset = "" if self.offset is None else f"UTC{self.offset / HOUR:+g}".removesuffix("+0")
        return ", ".join(filter(None, [_DESCRIBED.get(self.order or ""), _DESCRIBED.get(self.form or ""), offset]))


def parse(text: pl.Series, style: Style = Style()) -> Stamps:
    """Each distinct cell is read once, since a long file repeats its stamps."""
    cells = text.fill_null("").unique(maintain_order=True)
    time, naive = _by_pattern(cells, style.form) if style.form and "%" in style.form else _parse(cells, style)
    if style.offset is not None:
        time = time - naive * (time != INVALID) * style.offset
        naive = np.zeros_like(naive)
    places = (
        text.fill_null("").replace_strict(cells, np.arange(len(cells)), return_dtype=pl.Int64).to_numpy()
        if len(text)
        else np.zeros(0, int)
    )
    return Stamps(time[places], naive[places], ((time >= EARLIEST) & (time <= LATEST))[places])


def _parse(cells: pl.Series, style: Style) -> tuple[Array, Array]:
    cells = cells + "-01-01" if style.form == "years" else cells
    numeric = style.form != "compact" and cells.str.contains(_NUMERIC).any()
    counts = numbers.parse(cells, numbers.spelling_of(cells.head(1000))) if numeric else None
    time = np.full(len(cells), INVALID)
    naive = np.zeros(len(cells), bool)
    if counts is None or counts.null_count():
        time, naive = _parse_usual(cells)
        if len(left := np.flatnonzero(time == INVALID)):
            parts = dates.take_apart(cells.gather(left))
            day = pl.coalesce(pl.when("long_year").then("ymd"), style.order or "dmy")
            time[left] = parts.select(day + pl.col("clock") - pl.col("offset").fill_null(0))[:, 0].fill_null(INVALID)
            naive[left] = parts["offset"].is_null()
    if counts is not None and len(counted := np.flatnonzero(np.abs(counts.to_numpy()) < 9e18)):
        exact = cells.cast(pl.Int64, strict=False).gather(counted).to_list()  # a float cannot hold nanoseconds
        values = (x if n is None else n for n, x in zip(exact, counts.gather(counted).to_list(), strict=True))
        time[counted] = [min(max(_from_count(value, style.form), -INVALID), INVALID) for value in values]
        naive[counted] = style.form == "excel"
    return time, naive


def _parse_usual(cells: pl.Series) -> tuple[Array, Array]:
    """Plain ISO 8601, which most files have and which needs no taking apart."""
    usual = pl.select(pl.when(cells.str.contains(_USUAL)).then(cells))[:, 0].str.replace(" ", "T", literal=True)
    local = usual.str.strip_suffix("Z").str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", time_unit="us", strict=False)
    return local.cast(pl.Int64).fill_null(INVALID).to_numpy(writable=True), ~cells.str.ends_with("Z").to_numpy()


def _from_count(count: float, form: str | None) -> int:
    if form == "excel":  # its few decimals cannot hold a whole second exactly
        return round((count - _SPREADSHEET_1970) * 86_400) * SECOND
    if form == "ns":
        return (int(count) + 500) // 1000
    return round(count * UNITS[form]) if form in UNITS else from_unix(count)


def _by_pattern(cells: pl.Series, pattern: str) -> tuple[Array, Array]:
    time = np.full(len(cells), INVALID)
    naive = np.ones(len(cells), bool)
    for index, cell in enumerate(cells):
        try:
            moment = by_pattern(cell, pattern)
        except ValueError:
            continue
        time[index] = from_datetime(moment.replace(tzinfo=moment.tzinfo or UTC))
        naive[index] = moment.tzinfo is None
    return time, naive


def style_of(name: str, columns: Iterable[tuple[Chunk, pl.Series]], options: ReadOptions) -> Style:
    """Reads on through the chunks until the order of day and month is beyond doubt."""
    offset = None
    if found := _IN_NAME.search(name):
        offset = (int(found["hours"] or 0) * HOUR + int(found["minutes"] or 0) * MINUTE) * (
            -1 if found["sign"] == "-" else 1
        )
    form = options.time_format
    survey = _Survey()
    if form and "%" not in form and form not in (*UNITS, "excel"):
        raise InputError(f"--time-format must be {', '.join(UNITS)}, excel, or a pattern such as %d.%m.%Y %H:%M")
    for number, (chunk, text) in enumerate(columns):
        form = form or (None if number else _form_of_numbers(chunk, text))
        if form or options.date_order or survey.settled_by(chunk, text):
            break
    return Style(options.date_order or (None if form else survey.order()), form, offset)


def _form_of_numbers(chunk: Chunk, text: pl.Series) -> str | None:
    counts = numbers.parse(text, numbers.spelling_of(text.head(1000)))
    known = counts.drop_nulls()
    cells = text.filter(counts.is_not_null())
    if 2 * len(known) <= text.count():
        return None
    whole = bool((known == known.round()).all())
    if whole and known.is_between(*_YEARS).all():
        return "years"
    if cells.str.contains(_COMPACT).all():
        return "compact"
    if known.is_between(*_SPREADSHEET_DAYS).all() and whole:
        where = chunk.first(counts.is_not_null(), text)
        raise InputError(f"{where} could be a spreadsheet's day number or seconds; set --time-format to excel or s")
    return "excel" if known.is_between(*_SPREADSHEET_DAYS).all() else None


class _Survey:
    """Evidence on the order of a date's three numbers."""

    def __init__(self) -> None:
        self._read = dict.fromkeys(DATE_ORDERS, 0)
        self._midnights = dict.fromkeys(DATE_ORDERS, 0)  # that lead from one row to the next within hours
        self._only: dict[str, str] = {}  # a cell that this order alone can read
        self._doubt: str | None = None
        self._dotted = True

    def settled_by(self, chunk: Chunk, text: pl.Series) -> bool:
        cells = text.filter(~text.str.contains(_USUAL)).unique(maintain_order=True)
        if not len(cells):
            return self._doubt is None
        parts = dates.take_apart(cells).with_columns(cell=cells)
        parts = parts.filter(pl.col("clock").is_not_null() & ~(pl.col("long_year") & pl.col("ymd").is_not_null()))
        if not len(parts):
            return self._doubt is None
        days = [pl.col(order) for order in DATE_ORDERS]
        readable = pl.sum_horizontal(day.is_not_null() for day in days)
        for order in DATE_ORDERS:
            self._read[order] += parts[order].count()
            steps = (parts[order] + parts["clock"]).diff().abs()
            self._midnights[order] += int(((parts[order].diff().abs() == DAY) & (steps <= DAY // 2)).sum())
            if len(only := parts.filter(pl.col(order).is_not_null() & (readable == 1) & pl.col("long_year"))):
                self._only.setdefault(order, chunk.first(text.eq_missing(only["cell"][0]), text))
        if self._doubt is None and len(doubts := parts.filter(pl.min_horizontal(days) != pl.max_horizontal(days))):
            self._doubt = chunk.first(text.eq_missing(doubts["cell"][0]), text)
        self._dotted &= bool(((parts["mark"] == ".") & parts["long_year"]).all())
        return len(self._best()) == 1

    def _best(self) -> list[str]:
        return [order for order in DATE_ORDERS if self._read[order] == max(self._read.values())]

    def order(self) -> str | None:
        if len(self._only) > 1:
            raise InputError(
                f"{self._only['dmy']} has the day first, but {self._only['mdy']} the month; write them alike"
            )
        best = self._best()
        if not self._read[best[0]]:
            return None
        if len(best) == 1 or self._doubt is None:
            return best[0]
        if len(running := [order for order in best if self._midnights[order]]) == 1:
            return running[0]
        if self._dotted:  # nobody writes the month first with dots
            return "dmy"
        cure = f"set --date-order to {' or '.join(best)}, or write dates as 2026-04-03"
        raise InputError(f"{self._doubt} could be more than one date; {cure}")


def parse_column(chunk: Chunk, column: str) -> Stamps:
    """Of a table that is read whole."""
    return parse(chunk.cells[column], style_in(chunk, [column]))


def style_in(chunk: Chunk, columns: list[str], date_order: str | None = None) -> Style:
    """Of a table that is read whole, and has no options of its own."""
    try:
        return style_of(
            columns[0], ((chunk, chunk.cells[name]) for name in columns), ReadOptions(date_order=date_order)
        )
    except InputError as error:
        raise InputError(re.sub("set --time-format .*", "write dates as 2026-04-03", str(error))) from None
