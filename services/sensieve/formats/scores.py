"""The `--scores` file: one row per accepted reading."""

from typing import BinaryIO

import numpy as np
import polars as pl

from sensieve.candidates import as_sent
from sensieve.compiled import Array
from sensieve.text import spreadsheet_safe

HEADER = b"sensor_id,timestamp,value,expected,score,cleansed\n"


class ScoresWriter:
    def __init__(self, file: BinaryIO, ids: list[str]) -> None:
        self._file = file
        self._ids = pl.Series([spreadsheet_safe(sensor_id) for sensor_id in ids], dtype=pl.String)
        file.write(HEADER)

    def write(self, readings: Array, sensor: Array) -> None:
        value, expected = as_sent(readings, "value"), as_sent(readings, "expected")
        columns = {
            "sensor_id": self._ids.gather(sensor),
            "timestamp": pl.Series(np.ascontiguousarray(readings["time"])).cast(pl.Datetime("us")),
            "value": value,
            "expected": expected,
            "score": np.ascontiguousarray(readings["score"]),
            "cleansed": np.where((readings["score"] >= 1) & readings["warm"], expected, value),
        }
        text = pl.DataFrame(columns, nan_to_null=True).write_csv(
            include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ"
        )
        self._file.write(text.encode())
