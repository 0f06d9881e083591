"""The `--scores` file: one row per accepted reading, and per missing one that is cleansed."""

from typing import BinaryIO

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.text import spreadsheet_safe
from sensieve.formats.output import cleansed

HEADER = ["sensor_id", "timestamp", "value", "expected", "score", "cleansed"]

_TIME_FORMAT = "%Y-%m-%dT%H:%M:%S%.fZ"


def header(config: Config, *, cleansing: bool) -> list[str]:
    """Return the names of the columns. `cleansing` tells whether any rule cleanses its sensors.

    >>> header(Config(), cleansing=True)
    ['sensor_id', 'timestamp', 'value', 'expected', 'score', 'cleansed', 'next_forecast']
    """
    names = list(HEADER)
    if cleansing:
        names.append("next_forecast")
    if config.machines:
        names.append("health")
    return names


def table(readings: Array, ids: pl.Series, names: list[str]) -> pl.DataFrame:
    """Return the named columns of these scored readings, with null for NaN. `ids` has the sensor of each."""
    times = pl.Series(np.ascontiguousarray(readings["time"])).cast(pl.Datetime("us", "UTC"))
    columns = {"sensor_id": ids, "timestamp": times, "health": readings["health"].copy(), **cleansed.columns(readings)}
    return pl.DataFrame(columns, nan_to_null=True).select(names)


class ScoresWriter:
    """Writes scored readings to a file as CSV, batch by batch."""

    def __init__(self, file: BinaryIO, ids: list[str], names: list[str]) -> None:
        """Write the header `names`. The caller may add to `ids` later."""
        self._file = file
        self._ids = ids
        self._names = names
        self._safe_ids = pl.Series(dtype=pl.String)  # as they are written
        file.write(",".join(names).encode() + b"\n")

    def write(self, readings: Array, sensor: Array) -> None:
        """Write a row for each reading. `sensor` has its index into `ids`."""
        new_ids = self._ids[len(self._safe_ids) :]
        if new_ids:
            safe = pl.Series([spreadsheet_safe(sensor_id) for sensor_id in new_ids])
            self._safe_ids = self._safe_ids.append(safe).rechunk()

        rows = table(readings, self._safe_ids.gather(sensor), self._names)
        text = rows.write_csv(include_header=False, datetime_format=_TIME_FORMAT)
        self._file.write(text.encode())
