"""A reading as it should be fed to a forecaster: what `--scores` and the cleansed topic both hold."""

import math
from collections.abc import Iterator, Sequence

import msgspec
import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import HOUR, LATEST, rfc3339
from sensieve.protocol.scored import as_sent
from sensieve.protocol.signals import MACHINE


def columns(readings: Array) -> dict[str, Array]:
    """In the sensor's own terms, and NaN where there is none. A probe among the readings stands for a missing one."""
    missing = readings["probe"]
    value = as_sent(readings, "value")
    expected = as_sent(readings, "expected")
    if (machine := readings["signal"] == MACHINE).any():  # it has no one value
        value = np.where(machine, np.nan, value)
        expected = np.where(machine, np.nan, expected)
    cleansed = np.where(missing | ((readings["score"] >= 1) & readings["warm"]), expected, value)
    next_register = cleansed + readings["forecast"] * readings["cadence"] / HOUR
    return {
        "value": np.where(missing, np.nan, value),
        "expected": expected,
        "score": np.where(missing, np.nan, readings["score"]),
        "cleansed": cleansed,
        "next_forecast": np.where(np.isnan(readings["register"]), readings["forecast"], next_register),
    }


def encode(readings: Array, ids: Sequence[str]) -> Iterator[bytes]:
    """A record for each; docs/reference/records.md describes the fields."""
    numbers = columns(readings)
    rows = zip(*(column.tolist() for column in numbers.values()), strict=True)
    for sensor_id, (time, cadence), row in zip(ids, readings[["time", "cadence"]].tolist(), rows, strict=True):
        record = {
            "schema": 1,
            "sensor_id": sensor_id,
            "timestamp": rfc3339(time),
            **dict(zip(numbers, row, strict=True)),
        }
        known = not math.isnan(row[-1])
        yield msgspec.json.encode(
            record | {"next_timestamp": rfc3339(min(time + int(cadence), LATEST)) if known else None}
        )
