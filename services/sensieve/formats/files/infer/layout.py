"""What each of a table's columns is for, and how it is written."""

from dataclasses import dataclass, field

import polars as pl

from sensieve.formats.files.infer.numbers import Spelling
from sensieve.formats.files.infer.stamps import Style
from sensieve.formats.files.tables.table import Chunk

_MIDNIGHT = r"[T ]0?0:00(:00(\.0+)?)?$"
_HOUR_AND_MINUTE = r"^(\d\d?)(\d\d)$"  # 930 or 0930


@dataclass
class Layout:
    """All that is needed to read a table's rows as readings. The lists of strings are names of columns."""

    time: list[str]  # one; or a date and a time of day; or a year, a month, a day and so on
    qualifiers: list[str] = field(default_factory=list)  # columns of AM and PM, or of zones
    style: Style = field(default_factory=Style)
    ids: list[str] = field(default_factory=list)  # together they name the sensor; a *wide* file has none
    values: list[str] = field(default_factory=list)
    context: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)  # the columns that hold no numbers, whatever they are for
    spellings: dict[str, Spelling] = field(default_factory=dict)  # of every column
    times_of_day: list[int] = field(default_factory=list)  # if a row is a day: that of each column of values

    def time_text(self, chunk: Chunk) -> pl.Series:
        """Return each row's time as one text, joined from its columns.

        >>> cells = pl.DataFrame({"Date": ["2026-01-05"], "Time": ["930"]})
        >>> Layout(time=["Date", "Time"]).time_text(Chunk("in.csv", cells.columns, cells)).to_list()
        ['2026-01-05 9:30']
        """
        parts = [pl.col(name) for name in self.time]
        if len(parts) == 2:
            date, time_of_day = parts
            date = date.str.replace(_MIDNIGHT, "")  # a spreadsheet gives a date a midnight
            parts = [date, time_of_day.str.replace(_HOUR_AND_MINUTE, "$1:$2")]
        elif len(parts) > 2:
            year, month, day, *clock = parts
            while len(clock) < 2:  # an hour and a minute are needed
                clock.append(pl.lit("0"))
            date = pl.concat_str([year, month, day], separator="-")
            parts = [date, pl.concat_str([part.str.zfill(2) for part in clock], separator=":")]
        return chunk.cells.select(pl.concat_str([*parts, *self.qualifiers], separator=" ")).to_series()
