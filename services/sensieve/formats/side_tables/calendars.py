"""Special days: a country's holidays, and the user's own file."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from sensieve.config.settings import Settings
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, EPOCH

ORDINARY = ("regular", "normal", "ordinary", "workday", "working", "weekday")
LONGEST_RUN = 7  # days; after that the baselines have learned a long break, and a dip in it must count again

_EPOCH_DAY = EPOCH.date().toordinal()


class Calendar:
    def __init__(self, settings: Settings) -> None:
        self._country = _country(settings.holidays) if settings.holidays else None
        self._listed = _read(Path(settings.calendar)) if settings.calendar else {}
        self._is_holiday = lru_cache(maxsize=4096)(self._look_up)

    def special(self, fleet: str, local: NDArray[np.int64]) -> NDArray[np.bool_]:
        if self._country is None and not self._listed:
            return np.zeros(len(local), bool)
        days, inverse = np.unique(local // DAY, return_inverse=True)
        listed = self._listed.get(normalize("NFC", fleet), set()), self._listed.get(None, set())
        return np.array([day in listed[0] or day in listed[1] or self._is_holiday(day) for day in days.tolist()], bool)[
            inverse
        ]

    def _look_up(self, day: int) -> bool:
        return self._country is not None and date.fromordinal(day + _EPOCH_DAY) in self._country


def _country(code: str) -> Any:
    import holidays  # only when asked for: it is slow to import

    country, _, region = code.upper().partition("-")
    try:
        return holidays.country_holidays(country, subdiv=region or None)
    except NotImplementedError:
        raise InputError(f'holidays: "{code}" is not known; use an ISO 3166 code such as "US" or "DE-BY"') from None


def _read(path: Path) -> dict[str | None, set[int]]:
    """The special days of each fleet, and under None those of all."""
    import polars as pl

    from sensieve.formats.files.infer import stamps
    from sensieve.formats.files.tables import read_whole

    table = read_whole(path, ["date", "day"])
    column = table.find("date", "day")
    kind = table.find("day_type", "type", "kind")
    fleet = table.find("fleet", "site")
    if column is None:
        raise InputError(f'{path}: the header must name a "date" column, as in date,site,day_type')
    parsed = stamps.parse_column(table, column)
    if (wrong := pl.Series(~(parsed.valid & parsed.naive))).any():
        raise InputError(f"{table.first(wrong, column)} is not a date; write 2026-12-25")
    kinds: Iterable[str | None] = table.cells[kind].str.to_lowercase() if kind else [None] * len(table.cells)
    fleets: Iterable[str | None] = table.cells[fleet].str.normalize("NFC") if fleet else [None] * len(table.cells)
    runs: dict[tuple[str | None, str | None], set[int]] = defaultdict(set)
    for day, name, owner in zip((parsed.time // DAY).tolist(), kinds, fleets, strict=True):
        if name not in ORDINARY:
            runs[owner, name].add(day)
    special: dict[str | None, set[int]] = defaultdict(set)
    for (owner, _), days in runs.items():
        special[owner] |= {day for day in days if not all(day - back in days for back in range(1, LONGEST_RUN + 1))}
    return dict(special)
