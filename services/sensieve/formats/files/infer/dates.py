"""Written dates and times, taken apart. Which of three numbers is the day is left to the caller."""

import polars as pl

from sensieve.core.times import DAY, HOUR, MINUTE, SECOND, ZONES

# English, German, French, Spanish, Italian, Portuguese and Dutch, by as many letters as tell them apart.
_MONTHS = [
    "jan jän ene gen", "feb fév fev", "mar mär mrz mrt maa", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov", "dec dez déc dic",
]  # fmt: skip
_MONTH_OF = {name: number for number, names in enumerate(_MONTHS, 1) for name in names.split()}

OFFSET = r"(?<sign>[+-])(?<hours>[01]?\d|2[0-3])(?::?(?<minutes>[0-5]\d))?"
_REWRITES = [
    (r"[\s\u{a0}\u{202f}]+", " "),
    (r"^'|\[[\w/+-]+\]$| \([a-z ]+\)$", ""),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(?:st|nd|rd|th)\b", "$1"),
    (r"^(.*\d:\d\d) - .*\d:\d\d.*$", "$1"),  # an interval counts by its start
    (r" (?:de|at|um|à|-|@) ", " "),
    (r"^(\d{4})年 ?(\d+)月 ?(\d+)日 ?", "$1-$2-$3 "),
    (r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d):?(\d\d)(?::?(\d\d))?", "$1-$2-$3 $4:$5:$6"),
    (r"^(\d{4})(\d\d)(\d\d)[t _-]?(\d\d)$", "$1-$2-$3 $4:00"),
    (r"^(\S+[-/.]\S+) (\d\d)(\d\d)$", "$1 $2:$3"),
    (r"^(\d{4})(\d\d)(\d\d)$", "$1-$2-$3"),
    (r"^(\d{4})[-/m](\d\d?)$", "$1-$2-1"),
    (r"^(\p{L}{3,})\.?[ -](\d{4})$", "1 $1 $2"),
    (r"^(\p{L}{3,}) (\d\d?) ([\d:.]+(?: [a-z]+)?) (\d{4})$", "$1 $2 $4 $3"),  # as ctime writes it
    (r"^(\d\d?)(\p{L}{3})(\d)", "$1 $2 $3"),
    (r"^(\p{L}{3,})[. /-]+(\d\d?)[, /-]+(\d{4}|\d\d)", "$2 $1 $3"),
    (r"^(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? (\S+)$", "$2 $1"),
]
_PARTS = (
    r"^(?<first>\d{4}|\d\d?)(?<mark>[-/. ]) ?(?:(?<second>\d\d?)|(?<name>\p{L}{3,10}))"
    r"[-/., ]{1,2}(?<third>\d{4}|\d\d?)\.?"
    r"(?:[t ,:_]{1,2}(?<hour>\d\d?)(?:[:.h](?<minute>\d\d)(?:[:.](?:(?<seconds>\d\d)(?:[.,:](?<fraction>\d+))?)?)?)?"
    rf"(?: ?(?<half>[ap])(?:\.? ?m\.?|$))? ?(?<zone>[a-z]{{1,4}})? ?(?:{OFFSET}(?: [a-z]{{3,4}})?)?)? ?$"
)
CENTURY_TURNS = 69  # as in POSIX: 68 is 2068, and 69 is 1969


def take_apart(text: pl.Series) -> pl.DataFrame:
    """For each cell: `clock` and `offset` in microseconds, its `mark`, and its day in each order, or null."""
    cell = pl.col("text").str.to_lowercase()
    for pattern, replacement in _REWRITES:
        cell = cell.str.replace_all(pattern, replacement)
    parts = pl.DataFrame({"text": text}).select(cell.str.extract_groups(_PARTS).struct.unnest())

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    def digits(name: str) -> pl.Expr:
        return pl.col(name).str.len_chars()

    named = pl.coalesce(pl.col("name").str.head(n).replace_strict(_MONTH_OF, default=None) for n in (4, 3))
    middle = pl.coalesce(number("second"), named)

    def day(year: str, month: pl.Expr, of_month: pl.Expr, allowed: pl.Expr) -> pl.Expr:
        century = pl.when(digits(year) == 4).then(0).when(number(year) < CENTURY_TURNS).then(2000).otherwise(1900)
        date = pl.format("{}-{}-{}", number(year) + century, month, of_month).str.to_date("%Y-%m-%d", strict=False)
        return pl.when(allowed & (digits(year) > 1)).then(date.cast(pl.Int64) * DAY)

    hour, minute, second = (number(name).fill_null(0) for name in ("hour", "minute", "seconds"))
    half = pl.col("half")
    hours = pl.when(half.is_null()).then(hour).when(hour <= 12).then(hour % 12 + 12 * (half == "p").cast(pl.Int64))
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False).fill_null(0)
    clock = hours * HOUR + minute * MINUTE + second * SECOND + fraction
    zone = pl.col("zone").replace_strict(ZONES, default=None, return_dtype=pl.Int64) * HOUR
    shift = (number("hours") * HOUR + number("minutes").fill_null(0) * MINUTE) * pl.when(pl.col("sign") == "-").then(
        -1
    ).otherwise(1)
    known = pl.col("zone").is_null() | zone.is_not_null()
    return parts.select(
        clock=pl.when((clock <= DAY) & (minute < 60) & (second <= 60) & known).then(clock),
        offset=pl.coalesce(shift, zone),
        mark="mark",
        dmy=day("third", middle, number("first"), digits("first") < 4),
        mdy=day("third", number("first"), number("second"), digits("first") < 4),
        # A month's name between two short numbers has the day before it.
        ymd=day(
            "first",
            middle,
            number("third"),
            (digits("third") < 4) & (pl.col("name").is_null() | (digits("first") == 4)),
        ),
        long_year=(digits("first") == 4) | (digits("third") == 4),
    )
