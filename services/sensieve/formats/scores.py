"""The `--scores` file: one row per accepted reading, and per missing one that is cleansed."""

from typing import BinaryIO

import numpy as np
import polars as pl

from sensieve.compiled import Array
from sensieve.formats import cleansed
from sensieve.text import spreadsheet_safe

HEADER = ["sensor_id", "timestamp", "value", "expected", "score", "cleansed"]


class ScoresWriter:
    def __init__(self, file: BinaryIO, ids: list[str], *, cleansing: bool) -> None:
        self._file = file
        self._ids = pl.Series([spreadsheet_safe(sensor_id) for sensor_id in ids], dtype=pl.String)
        self._header = [*HEADER, "next_forecast"] if cleansing else HEADER
        file.write(",".join(self._header).encode() + b"\n")

    def write(self, readings: Array, sensor: Array) -> None:
        times = pl.Series(np.ascontiguousarray(readings["time"])).cast(pl.Datetime("us"))
        columns = {"sensor_id": self._ids.gather(sensor), "timestamp": times, **cleansed.columns(readings)}
        table = pl.DataFrame(columns, nan_to_null=True).select(self._header)
        self._file.write(table.write_csv(include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ").encode())
