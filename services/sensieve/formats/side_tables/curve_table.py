"""A maker's power curve: a column of wind speeds and one of power."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.formats.files.infer import numbers
from sensieve.formats.files.tables import read_whole
from sensieve.formats.names import key_of

EXAMPLE = "as in wind_speed,power"


def read_curve_table(path: Path) -> tuple[Array, Array]:
    """By rising speed. A file is read once, unless it changes."""
    return _read(path.absolute(), path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(maxsize=64)
def _read(path: Path, _: int) -> tuple[Array, Array]:
    table = read_whole(path, ["wind_speed", "speed", "wind", "power"], unit_rows=True)
    if len(table.names) < 2:
        raise InputError(f"{path}: a power curve needs two columns, {EXAMPLE}")
    power = next((name for name in table.names if {"power", "kw", "mw", "p"} & set(key_of(name).split("_"))), None)
    others = [name for name in table.names if name != power]
    speed = next((name for name in others if "speed" in key_of(name) or "wind" in key_of(name)), others[0])
    columns = []
    for name in speed, power or next(name for name in others if name != speed):
        spelling = numbers.spelling_of(table.cells[name])
        column = numbers.parse(table.cells[name], spelling)
        if (wrong := ~column.is_between(-LARGEST_VALUE, LARGEST_VALUE).fill_null(False)).any():
            raise InputError(f"{table.first(wrong, name)} is not a number; write one such as 1250.5 in every row")
        columns.append(column)
    if (repeated := ~columns[0].is_first_distinct()).any():
        raise InputError(f"{table.first(repeated, speed)} is listed twice; give each speed one row")
    order = np.argsort(columns[0].to_numpy())
    speeds, powers = (np.array(column.to_numpy()[order], float) for column in columns)
    if len(speeds) < 2 or powers.max() <= 0:
        raise InputError(f"{path}: a power curve needs two rows or more, and some power, {EXAMPLE}")
    return speeds, np.maximum(powers, 0.0)
