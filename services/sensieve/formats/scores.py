"""The `--scores` file: one row per accepted reading."""

from typing import BinaryIO

import numpy as np
import polars as pl

from sensieve.compiled import Array
from sensieve.text import spreadsheet_safe

HEADER = b"sensor_id,timestamp,value,expected,score,cleansed\n"


class ScoresWriter:
    def __init__(self, file: BinaryIO, ids: list[str]) -> None:
        self._file = file
        self._ids = pl.Series([spreadsheet_safe(sensor_id) for sensor_id in ids], dtype=pl.String)
        file.write(HEADER)

    def write(self, readings: Array, sensor: Array) -> None:
        columns = {
            "sensor_id": self._ids.gather(sensor),
            "timestamp": pl.Series(np.ascontiguousarray(readings["time"])).cast(pl.Datetime("us")),
            **{name: np.ascontiguousarray(readings[name]) for name in ("value", "expected", "score")},
            "cleansed": np.where(readings["score"] >= 1, readings["expected"], readings["value"]),
        }
        text = pl.DataFrame(columns, nan_to_null=True).write_csv(
            include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ"
        )
        self._file.write(text.encode())
