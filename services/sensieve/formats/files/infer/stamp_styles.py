"""Works out how a column writes its times: the order of day and month, the meaning of a number, and the offset."""

import re
from collections.abc import Iterable

import polars as pl

from sensieve.core.errors import InputError
from sensieve.core.times import DAY, HOUR, MINUTE
from sensieve.formats.files.infer import dates, stamps
from sensieve.formats.files.infer.stamps import Style
from sensieve.formats.files.options import DATE_ORDERS, OptionNames, ReadOptions
from sensieve.formats.files.tables.table import Chunk

_YEAR_RANGE = (1500, 2200)  # a column of whole numbers in this range holds years, not the first hour of 1970
_SPREADSHEET_DAY_RANGE = (25_000, 60_000)  # 1968 to 2064
_COMPACT = r"^(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?$"
_OFFSET = dates.OFFSET.replace("?<", "?P<")  # as `re` spells named groups
_OFFSET_IN_NAME = re.compile(rf"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]) ?(?:{_OFFSET})?")
_WRITE_PLAIN_DATES = "write dates as 2026-04-03"


class DaysOrSecondsError(InputError):
    """A column of whole numbers could hold a spreadsheet's day numbers as well as seconds."""


def style_of(name: str, parts: Iterable[tuple[Chunk, pl.Series]], options: ReadOptions) -> Style:
    """Return the style of the column with this name. Raises InputError if it stays ambiguous.

    `parts` gives each chunk with its text of times. It is read only until the order of day and month is beyond doubt.
    """
    _check_time_format(options)
    form = options.time_format
    survey = _OrderSurvey(options.option_names)
    for index, (chunk, text) in enumerate(parts):
        if index == 0 and not form:
            form = _form_of_numbers(chunk, text, options.option_names)
        if form or options.date_order or survey.settled_by(chunk, text):
            break

    order = options.date_order or None
    if not order and not form:
        order = survey.order()
    return Style(order, form, _offset_in_name(name))


def style_in_side_table(table: Chunk, columns: list[str], date_order: str | None = None) -> Style:
    """Return the style that these columns share, in a table that is read whole and has no options of its own."""
    parts = ((table, table.cells[name]) for name in columns)
    try:
        return style_of(columns[0], parts, ReadOptions(date_order=date_order))
    except DaysOrSecondsError as error:  # --time-format is for the readings, so it would not help here
        raise InputError(error.cause, fix=_WRITE_PLAIN_DATES) from None


def _check_time_format(options: ReadOptions) -> None:
    form = options.time_format
    forms = (*stamps.UNITS, stamps.SPREADSHEET_DAYS)
    if form and "%" not in form and form not in forms:
        option = options.option_names.time_format
        raise InputError(f"{option} must be {', '.join(forms)}, or a pattern such as %d.%m.%Y %H:%M")


def _offset_in_name(name: str) -> int | None:
    """Return the offset that a column's name gives, or None.

    >>> _offset_in_name("Date Time, GMT-03:30") / HOUR
    -3.5
    """
    found = _OFFSET_IN_NAME.search(name)
    if not found:
        return None
    size = int(found["hours"] or 0) * HOUR + int(found["minutes"] or 0) * MINUTE
    return -size if found["sign"] == "-" else size


def _form_of_numbers(chunk: Chunk, text: pl.Series, option_names: OptionNames) -> str | None:
    """Return what the column's numbers stand for. It is None for Unix time, and if most cells are no numbers."""
    parsed = stamps.as_numbers(text)
    is_number = parsed.is_not_null()
    counts = parsed.drop_nulls()
    if 2 * len(counts) <= text.count():
        return None

    are_whole = (counts == counts.round()).all()
    if are_whole and counts.is_between(*_YEAR_RANGE).all():
        return stamps.YEARS
    if text.filter(is_number).str.contains(_COMPACT).all():
        return stamps.COMPACT
    if not counts.is_between(*_SPREADSHEET_DAY_RANGE).all():
        return None
    if are_whole:
        raise DaysOrSecondsError(
            f"{chunk.quote_first(is_number, text)} could be a spreadsheet's day number or seconds",
            fix=f"set {option_names.time_format} to excel or s",
        )
    return stamps.SPREADSHEET_DAYS


class _OrderSurvey:
    """Gathers evidence on the order of a date's three numbers."""

    def __init__(self, option_names: OptionNames) -> None:
        self._option_names = option_names
        self._readable = dict.fromkeys(DATE_ORDERS, 0)  # how many cells each order can read
        self._midnights = dict.fromkeys(DATE_ORDERS, 0)  # that lead from one row to the next within hours
        self._proofs: dict[str, str] = {}  # by order, a quoted cell that it alone can read
        self._ambiguous: str | None = None  # the first cell that is another day in another order, quoted
        self._all_dotted = True  # as 05.01.2026 is

    def settled_by(self, chunk: Chunk, text: pl.Series) -> bool:
        """Take in one chunk's times, and tell whether there is no need to read on."""
        parts = _dates_that_need_an_order(text)
        if not len(parts):
            return self._ambiguous is None

        def quote_first(some_parts: pl.DataFrame) -> str:
            return chunk.quote_first(text.eq_missing(some_parts["cell"][0]), text)

        days = [pl.col(order) for order in DATE_ORDERS]
        orders_that_read = pl.sum_horizontal(day.is_not_null() for day in days)
        for order in DATE_ORDERS:
            self._readable[order] += parts[order].count()
            self._midnights[order] += _midnights_crossed(parts[order], parts["clock"])
            proofs = parts.filter(pl.col(order).is_not_null() & (orders_that_read == 1) & pl.col("long_year"))
            if len(proofs):
                self._proofs.setdefault(order, quote_first(proofs))

        if self._ambiguous is None:
            ambiguous = parts.filter(pl.min_horizontal(days) != pl.max_horizontal(days))
            if len(ambiguous):
                self._ambiguous = quote_first(ambiguous)

        is_dotted = (parts["mark"] == ".") & parts["long_year"]
        self._all_dotted &= bool(is_dotted.all())
        return len(self._best_orders()) == 1

    def order(self) -> str | None:
        """Return the order that the evidence shows, or None if no date needs one. Raises InputError if it is unsure."""
        if len(self._proofs) > 1:
            cause = f"{self._proofs['dmy']} has the day first, but {self._proofs['mdy']} the month"
            raise InputError(cause, fix="write them alike")
        if not any(self._readable.values()):
            return None

        # 1. The order that reads most cells. Any of several will do, if they agree on every cell.
        best = self._best_orders()
        if len(best) == 1 or self._ambiguous is None:
            return best[0]

        # 2. The one in which a midnight leads to the next day.
        continuous = [order for order in best if self._midnights[order]]
        if len(continuous) == 1:
            return continuous[0]

        # 3. Nobody writes the month first with dots.
        if self._all_dotted:
            return "dmy"
        raise InputError(
            f"{self._ambiguous} could be more than one date",
            fix=f"set {self._option_names.date_order} to {' or '.join(best)}, or {_WRITE_PLAIN_DATES}",
        )

    def _best_orders(self) -> list[str]:
        most = max(self._readable.values())
        return [order for order in DATE_ORDERS if self._readable[order] == most]


def _dates_that_need_an_order(text: pl.Series) -> pl.DataFrame:
    """Take apart each distinct date that does not begin with a year of four digits. The column `cell` has its text."""
    cells = text.filter(~text.str.contains(stamps.PLAIN_ISO)).unique(maintain_order=True)
    if not len(cells):
        return pl.DataFrame()
    parts = dates.take_apart(cells).with_columns(cell=cells)
    has_year_first = pl.col("long_year") & pl.col("ymd").is_not_null()
    return parts.filter(pl.col("clock").is_not_null() & ~has_year_first)


def _midnights_crossed(days: pl.Series, times_of_day: pl.Series) -> int:
    """Count the steps from one cell to the next that change the date by one day, and take at most half a day."""
    changes_day = days.diff().abs() == DAY
    is_short = (days + times_of_day).diff().abs() <= DAY // 2
    return int((changes_day & is_short).sum())
