"""Takes written dates and times apart. Which of three numbers is the day is left to the caller."""

import polars as pl

from sensieve.core.times import DAY, HOUR, MINUTE, SECOND, ZONES

CENTURY_TURNS = 69  # as in POSIX: 68 is 2068, and 69 is 1969
OFFSET = r"(?<sign>[+-])(?<hours>[01]?\d|2[0-3])(?::?(?<minutes>[0-5]\d))?"

# English, German, French, Spanish, Italian, Portuguese and Dutch, by as many letters as tell them apart.
_MONTH_NAMES = {
    1: ["jan", "jän", "ene", "gen"],
    2: ["feb", "fév", "fev"],
    3: ["mar", "mär", "mrz", "mrt", "maa"],
    4: ["apr", "avr", "abr"],
    5: ["may", "mai", "mag", "mei"],
    6: ["jun", "juin", "giu"],
    7: ["jul", "juil", "lug"],
    8: ["aug", "aoû", "aou", "ago"],
    9: ["sep", "set"],
    10: ["oct", "okt", "ott", "out"],
    11: ["nov"],
    12: ["dec", "dez", "déc", "dic"],
}
_MONTH_OF = {name: month for month, names in _MONTH_NAMES.items() for name in names}

# In this order, these bring a cell in lower case to the one form that _PARTS reads.
_REWRITES = [
    (r"[\s\u{a0}\u{202f}]+", " "),
    (r"^'|\[[\w/+-]+\]$| \([a-z ]+\)$", ""),  # a spreadsheet's apostrophe; [europe/paris]; (central european time)
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(?:st|nd|rd|th)\b", "$1"),  # 5th
    (r"^(.*\d:\d\d) - .*\d:\d\d.*$", "$1"),  # an interval counts by its start
    (r" (?:de|at|um|à|-|@) ", " "),  # 5 de enero; at 09:00
    (r"^(\d{4})年 ?(\d+)月 ?(\d+)日 ?", "$1-$2-$3 "),
    (r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d)(?::?(\d\d))?", "$1-$2-$3 $4:$5:$6"),  # 20260105t0900
    (r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d)$", "$1-$2-$3 $4:00"),  # 2026010509
    (r"^(\S+[-/.]\S+) (\d\d)(\d\d)$", "$1 $2:$3"),  # 2026-01-05 0900
    (r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3"),  # 20260105
    (r"^(\d{4})[-/m](\d\d?)$", "$1-$2-1"),  # 2026-01 or 2026m01
    (r"^(\p{L}{3,})\.?[ -](\d{4})$", "1 $1 $2"),  # jan 2026
    (r"^(\p{L}{3,}) (\d\d?) ([\d:.]+(?: [a-z]+)?) (\d{4})$", "$1 $2 $4 $3"),  # jan 5 09:00:00 2026, as ctime writes it
    (r"^(\d\d?)(\p{L}{3})(\d)", "$1 $2 $3"),  # 05jan2026
    (r"^(\p{L}{3,})[. /-]+(\d\d?)[, /-]+(\d{4}|\d\d)", "$2 $1 $3"),  # january 5, 2026
    (r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\S+)$", "$2 $1"),  # 09:00 05/01/2026
]

_DATE = (
    r"(?<first>\d{4}|\d\d?)(?<mark>[-/. ]) ?"
    r"(?:(?<second>\d\d?)|(?<month_name>\p{L}{3,10}))[-/., ]{1,2}"
    r"(?<third>\d{4}|\d\d?)\.?"
)
_SECONDS = r"(?<seconds>\d\d)(?:[.,:](?<fraction>\d+))?"
_TIME = rf"(?<hour>\d\d?)(?:[:.h](?<minute>\d\d)(?:[:.](?:{_SECONDS})?)?)?"
_HALF_OF_DAY = r"(?: ?(?<half>[ap])(?:\.? ?m\.?|$))?"
_ZONE = rf" ?(?<zone>[a-z]{{1,4}})? ?(?:{OFFSET}(?: [a-z]{{3,4}})?)?"
_PARTS = rf"^{_DATE}(?:[t ,:_]{{1,2}}{_TIME}{_HALF_OF_DAY}{_ZONE})? ?$"


def take_apart(text: pl.Series) -> pl.DataFrame:
    """Return a row for each cell. Times are in microseconds, and what cannot be read is null.

    `dmy`, `mdy`, `ymd`: the midnight that starts its day, if its date is read in that order.
    `clock`: its time of day.
    `offset`: how far it says that it is ahead of UTC.
    `mark`: what follows the date's first number.
    `long_year`: whether its year has four digits.

    >>> parts = take_apart(pl.Series(["13/01/1970 1:30 PM"])).row(0, named=True)
    >>> parts["dmy"] / DAY, parts["mdy"], parts["clock"] / HOUR
    (12.0, None, 13.5)
    """
    cell = pl.col("text").str.to_lowercase()
    for pattern, replacement in _REWRITES:
        cell = cell.str.replace_all(pattern, replacement)
    parts = pl.DataFrame({"text": text}).select(cell.str.extract_groups(_PARTS).struct.unnest())

    middle_month = pl.coalesce(_number("second"), _named_month())
    first_is_long = _digits("first") == 4
    third_is_long = _digits("third") == 4
    # A month's name between two short numbers has the day before it.
    year_may_be_first = ~third_is_long & (pl.col("month_name").is_null() | first_is_long)
    return parts.select(
        clock=_time_of_day(),
        offset=pl.coalesce(_written_offset(), _zone_offset()),
        mark="mark",
        dmy=_midnight("third", month=middle_month, day=_number("first"), allowed=~first_is_long),
        mdy=_midnight("third", month=_number("first"), day=_number("second"), allowed=~first_is_long),
        ymd=_midnight("first", month=middle_month, day=_number("third"), allowed=year_may_be_first),
        long_year=first_is_long | third_is_long,
    )


# The rest are expressions on the groups of _PARTS.


def _number(group: str) -> pl.Expr:
    return pl.col(group).cast(pl.Int64, strict=False)


def _digits(group: str) -> pl.Expr:
    return pl.col(group).str.len_chars()


def _named_month() -> pl.Expr:
    name = pl.col("month_name")
    by_four_letters = name.str.head(4).replace_strict(_MONTH_OF, default=None)
    by_three_letters = name.str.head(3).replace_strict(_MONTH_OF, default=None)
    return pl.coalesce(by_four_letters, by_three_letters)


def _midnight(year_group: str, *, month: pl.Expr, day: pl.Expr, allowed: pl.Expr) -> pl.Expr:
    year = _number(year_group)
    digits = _digits(year_group)
    century = pl.when(digits == 4).then(0).when(year < CENTURY_TURNS).then(2000).otherwise(1900)
    date = pl.format("{}-{}-{}", year + century, month, day).str.to_date("%Y-%m-%d", strict=False)
    return pl.when(allowed & (digits > 1)).then(date.cast(pl.Int64) * DAY)


def _time_of_day() -> pl.Expr:
    """It is 0 for a bare date, and null if it is out of range or in an unknown zone. 24:00 and a leap second pass."""
    hour = _number("hour").fill_null(0)
    minute = _number("minute").fill_null(0)
    second = _number("seconds").fill_null(0)
    microsecond = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False).fill_null(0)

    half = pl.col("half")
    start_of_half = pl.when(half == "p").then(12).otherwise(0)
    hour_of_day = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + start_of_half)
    time = hour_of_day * HOUR + minute * MINUTE + second * SECOND + microsecond

    zone_is_known = pl.col("zone").is_null() | _zone_offset().is_not_null()
    return pl.when((time <= DAY) & (minute < 60) & (second <= 60) & zone_is_known).then(time)


def _written_offset() -> pl.Expr:
    size = _number("hours") * HOUR + _number("minutes").fill_null(0) * MINUTE
    sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    return size * sign


def _zone_offset() -> pl.Expr:
    return pl.col("zone").replace_strict(ZONES, default=None, return_dtype=pl.Int64) * HOUR
