"""The `--scores` file: one row per accepted reading, and per missing one that is cleansed."""

from typing import BinaryIO

import numpy as np
import polars as pl

from sensieve.compiled import Array
from sensieve.formats import cleansed
from sensieve.text import spreadsheet_safe

HEADER = ["sensor_id", "timestamp", "value", "expected", "score", "cleansed"]


def table(readings: Array, ids: pl.Series, *, cleansing: bool) -> pl.DataFrame:
    times = pl.Series(np.ascontiguousarray(readings["time"])).cast(pl.Datetime("us", "UTC"))
    columns = {"sensor_id": ids, "timestamp": times, **cleansed.columns(readings)}
    return pl.DataFrame(columns, nan_to_null=True).select(_header(cleansing))


def _header(cleansing: bool) -> list[str]:
    return [*HEADER, "next_forecast"] if cleansing else HEADER


class ScoresWriter:
    def __init__(self, file: BinaryIO, ids: list[str], *, cleansing: bool) -> None:
        self._file, self._cleansing = file, cleansing
        self._ids = pl.Series([spreadsheet_safe(sensor_id) for sensor_id in ids], dtype=pl.String)
        file.write(",".join(_header(cleansing)).encode() + b"\n")

    def write(self, readings: Array, sensor: Array) -> None:
        rows = table(readings, self._ids.gather(sensor), cleansing=self._cleansing)
        self._file.write(rows.write_csv(include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ").encode())
