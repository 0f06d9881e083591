"""A file's column of timestamps as event times."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from sensieve.compiled import Array
from sensieve.times import DAY, EARLIEST, LATEST, MINUTE, from_local, from_unix

EXAMPLES = "2026-01-05T09:00:00Z, 2026-01-05 09:00 or Unix time"

_ISO = (
    r"(?i)^(?<year>\d{4})[-/](?<month>\d\d?)(?:[-/](?<day>\d\d?)"
    r"(?:(?:T| +)(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?"
    r" ?(?<zone>Z|UTC|GMT|(?<sign>[+-])(?<hours>[01]\d|2[0-3])(?::?(?<minutes>[0-5]\d))?)?)?)?$"
)
_CLOCK = ("hour", "minute", "second")
_YEARS = (1500, 2200)  # a column of whole numbers in this range holds years, not the first hour of 1970
_SPREADSHEET_DAYS = (25_000, 60_000)  # 1968 to 2064


@dataclass(frozen=True)
class Stamps:
    time: Array  # UTC, or the wall clock where `naive`
    naive: Array
    valid: Array


def parse(text: pl.Series) -> Stamps:
    """ISO 8601 dates and times with or without an offset, Unix time in any unit, or bare years."""
    whole = text.cast(pl.Int64, strict=False)
    if whole.count() and whole.count() == text.count() and whole.is_between(*_YEARS).all():
        text = text + "-01-01"
    parts = text.str.extract_groups(_ISO).struct.unnest()

    def part(name: str, width: int, default: str = "0") -> pl.Expr:
        return pl.col(name).fill_null(default).str.zfill(width)

    wall = pl.concat_str(part("year", 4, "x"), part("month", 2), part("day", 2, "1"), *(part(n, 2) for n in _CLOCK))
    fraction = pl.col("fraction").str.pad_end(6, "0").str.head(6).cast(pl.Int64, strict=False).fill_null(0)
    minutes = part("hours", 2).cast(pl.Int64, strict=False) * 60 + part("minutes", 2).cast(pl.Int64, strict=False)
    offset = pl.when(pl.col("sign") == "-").then(-minutes).otherwise(minutes) * MINUTE
    parsed = parts.select(
        time=wall.str.to_datetime("%Y%m%d%H%M%S", time_unit="us", strict=False).cast(pl.Int64) + fraction - offset,
        naive=pl.col("year").is_not_null() & pl.col("zone").is_null(),
    )
    time = parsed["time"].fill_null(LATEST + 1).to_numpy(writable=True)

    numbers = text.cast(pl.Float64, strict=False).to_numpy()
    if len(unix := np.flatnonzero(np.abs(numbers) < 9e18)):
        exact = text.cast(pl.Int64, strict=False).gather(unix).to_list()  # a float cannot hold nanoseconds
        time[unix] = [from_unix(n if n is not None else x) for n, x in zip(exact, numbers[unix].tolist(), strict=True)]
    return Stamps(time, parsed["naive"].to_numpy(), (time >= EARLIEST) & (time <= LATEST))


def are_spreadsheet_days(text: pl.Series) -> bool:
    """Read as Unix time, these would all fall within a few hours of 1 January 1970."""
    numbers = text.cast(pl.Float64, strict=False)
    return bool(numbers.count() and numbers.is_between(*_SPREADSHEET_DAYS).all())


def localise(wall: Array, sensor: Array, zone: ZoneInfo) -> Array:
    """Wall-clock times in file order as instants. A sensor's second pass through a repeated hour is the later."""
    time, second_pass = from_local(wall, zone).copy(), from_local(wall, zone, fold=1)
    latest: dict[tuple[int, int], int] = {}
    for index in np.flatnonzero(second_pass > time).tolist():
        night = int(sensor[index]), int(wall[index]) // DAY
        if time[index] <= latest.get(night, EARLIEST):
            time[index] = second_pass[index]
        latest[night] = int(time[index])
    return time
