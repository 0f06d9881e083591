"""Reads a maker's power curve: a column of wind speeds and one of power."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.formats.files.infer import numbers
from sensieve.formats.files.tables import read_whole
from sensieve.formats.files.tables.table import Chunk
from sensieve.formats.names import key_of

EXAMPLE = "as in wind_speed,power"
POWER_WORDS = {"power", "kw", "mw", "p"}
FILES_CACHED = 64


class CurveTable(NamedTuple):
    """The points of a power curve, by rising speed."""

    speeds: Array
    powers: Array  # never negative


def read_curve_table(path: Path) -> CurveTable:
    """Return the curve in this file. A file is read once, unless it changes."""
    changed_at = path.stat().st_mtime_ns if path.exists() else 0
    return _read(path.absolute(), changed_at)


@lru_cache(maxsize=FILES_CACHED)
def _read(path: Path, _changed_at: int) -> CurveTable:
    table = read_whole(path, ["wind_speed", "speed", "wind", "power"], unit_rows=True)
    if len(table.names) < 2:
        raise InputError(f"{path}: a power curve needs two columns, {EXAMPLE}")

    speed_column, power_column = _speed_and_power(table.names)
    speed_cells = _numbers(table, speed_column)
    power_cells = _numbers(table, power_column)
    repeated = ~speed_cells.is_first_distinct()
    if repeated.any():
        raise InputError(f"{table.quote_first(repeated, speed_column)} is listed twice", fix="give each speed one row")

    order = np.argsort(speed_cells.to_numpy())
    speeds = np.array(speed_cells.to_numpy()[order], float)
    powers = np.array(power_cells.to_numpy()[order], float)
    if len(speeds) < 2 or powers.max() <= 0:
        raise InputError(f"{path}: a power curve needs two rows or more, and some power, {EXAMPLE}")
    return CurveTable(speeds, np.maximum(powers, 0.0))


def _speed_and_power(names: list[str]) -> tuple[str, str]:
    """Return the two columns: by their names, or else in that order.

    >>> _speed_and_power(["P (kW)", "v"])
    ('v', 'P (kW)')
    """
    power = next((name for name in names if POWER_WORDS.intersection(key_of(name).split("_"))), None)
    others = [name for name in names if name != power]
    speed = next((name for name in others if "speed" in key_of(name) or "wind" in key_of(name)), others[0])
    if power is None:
        power = next(name for name in others if name != speed)
    return speed, power


def _numbers(table: Chunk, column: str) -> pl.Series:
    cells = table.cells[column]
    parsed = numbers.parse(cells, numbers.spelling_of(cells))
    wrong = ~parsed.is_between(-LARGEST_VALUE, LARGEST_VALUE).fill_null(False)
    if wrong.any():
        cause = f"{table.quote_first(wrong, column)} is not a number"
        raise InputError(cause, fix="write one such as 1250.5 in every row")
    return parsed
