"""The `--scores` file: one row per accepted reading, and per missing one that is cleansed."""

from typing import BinaryIO

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.text import spreadsheet_safe
from sensieve.formats.output import cleansed

HEADER = ["sensor_id", "timestamp", "value", "expected", "score", "cleansed"]


def header(config: Config, *, cleansing: bool) -> list[str]:
    return HEADER + ["next_forecast"] * cleansing + ["health"] * bool(config.machines)


def table(readings: Array, ids: pl.Series, names: list[str]) -> pl.DataFrame:
    times = pl.Series(np.ascontiguousarray(readings["time"])).cast(pl.Datetime("us", "UTC"))
    columns = {"sensor_id": ids, "timestamp": times, "health": readings["health"].copy(), **cleansed.columns(readings)}
    return pl.DataFrame(columns, nan_to_null=True).select(names)


class ScoresWriter:
    def __init__(self, file: BinaryIO, ids: list[str], names: list[str]) -> None:
        """`ids` may grow."""
        self._file = file
        self._given = ids
        self._names = names
        self._ids = pl.Series(dtype=pl.String)
        file.write(",".join(names).encode() + b"\n")

    def write(self, readings: Array, sensor: Array) -> None:
        if new := self._given[len(self._ids) :]:
            self._ids = self._ids.append(pl.Series(list(map(spreadsheet_safe, new)))).rechunk()
        rows = table(readings, self._ids.gather(sensor), self._names)
        self._file.write(rows.write_csv(include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ").encode())
