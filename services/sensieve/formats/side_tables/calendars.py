"""Special days: a country's holidays, and the days in the user's own file."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from sensieve.config.settings import Settings
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, EPOCH

ORDINARY = ("regular", "normal", "ordinary", "workday", "working", "weekday")  # kinds of day that are not special
LONGEST_RUN = 7  # days; after that the baselines have learned a long break, and a dip in it must count again
DAYS_CACHED = 4096
ALL_FLEETS = None

_EPOCH_ORDINAL = EPOCH.date().toordinal()


class _Entry(NamedTuple):
    """One row of the user's file."""

    day: int  # since 1970
    kind: str | None
    fleet: str | None


class Calendar:
    """Tells the context stage which days are special. Making one raises InputError if its settings are wrong.

    >>> christmas_eve_and_day = np.array(["2026-12-24T12:00", "2026-12-25T12:00"], "datetime64[us]").astype(int)
    >>> Calendar(Settings(holidays="FR")).special("north", christmas_eve_and_day).tolist()
    [False, True]
    """

    def __init__(self, settings: Settings) -> None:
        self._holidays = _holidays_of(settings.holidays) if settings.holidays else None
        self._listed = _special_days(Path(settings.calendar)) if settings.calendar else {}
        self._is_holiday = lru_cache(maxsize=DAYS_CACHED)(self._look_up)

    def special(self, fleet: str, local: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Tell for each of these wall-clock times whether it falls on a special day of this fleet."""
        if self._holidays is None and not self._listed:
            return np.zeros(len(local), bool)
        days, places = np.unique(local // DAY, return_inverse=True)
        own_days = self._listed.get(normalize("NFC", fleet), set())
        common_days = self._listed.get(ALL_FLEETS, set())
        is_special = [day in own_days or day in common_days or self._is_holiday(day) for day in days.tolist()]
        return np.array(is_special, bool)[places]

    def _look_up(self, day: int) -> bool:
        return self._holidays is not None and date.fromordinal(day + _EPOCH_ORDINAL) in self._holidays


def _holidays_of(code: str) -> Any:
    """Return the holidays of a country or a region, as a container of dates."""
    import holidays  # only when asked for: it is slow to import

    country, _, region = code.upper().partition("-")
    try:
        return holidays.country_holidays(country, subdiv=region or None)
    except NotImplementedError:
        fix = 'use an ISO 3166 code such as "US" or "DE-BY"'
        raise InputError(f'holidays: "{code}" is not known', fix=fix) from None


def _special_days(path: Path) -> dict[str | None, set[int]]:
    """Return the special days of each fleet, and of ALL_FLEETS. Of a long run of one kind, only the start counts."""
    by_fleet_and_kind: dict[tuple[str | None, str | None], set[int]] = defaultdict(set)
    for entry in _entries(path):
        if entry.kind not in ORDINARY:
            by_fleet_and_kind[entry.fleet, entry.kind].add(entry.day)

    special: dict[str | None, set[int]] = defaultdict(set)
    for (fleet, _), days in by_fleet_and_kind.items():
        for day in days:
            follows_long_run = days.issuperset(range(day - LONGEST_RUN, day))
            if not follows_long_run:
                special[fleet].add(day)
    return dict(special)


def _entries(path: Path) -> Iterator[_Entry]:
    # A worker that has no such file need not import the readers of files.
    import polars as pl

    from sensieve.formats.files.infer import stamp_styles, stamps
    from sensieve.formats.files.tables import read_whole

    table = read_whole(path, ["date", "day"])
    date_column = table.find("date", "day")
    kind_column = table.find("day_type", "type", "kind")
    fleet_column = table.find("fleet", "site")
    if date_column is None:
        raise InputError(f'{path}: the header must name a "date" column, as in date,site,day_type')

    style = stamp_styles.style_in_side_table(table, [date_column])
    parsed = stamps.parse(table.cells[date_column], style)
    wrong = pl.Series(~(parsed.valid & parsed.naive))
    if wrong.any():
        raise InputError(f"{table.quote_first(wrong, date_column)} is not a date", fix="write 2026-12-25")

    days = (parsed.time // DAY).tolist()
    kinds = table.cells[kind_column].str.to_lowercase().to_list() if kind_column else [None] * len(days)
    fleets = table.cells[fleet_column].str.normalize("NFC").to_list() if fleet_column else [ALL_FLEETS] * len(days)
    return map(_Entry, days, kinds, fleets)
