"""A reading as it should be fed to a forecaster: what `--scores` and the cleansed topic both hold."""

import math
from collections.abc import Iterator, Sequence

import msgspec
import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import HOUR, LATEST, rfc3339
from sensieve.protocol.scored import as_sent
from sensieve.protocol.signals import MACHINE

SCHEMA_VERSION = 1


def columns(readings: Array) -> dict[str, Array]:
    """Return the numbers of these scored readings by name: in the sensor's own terms, and NaN where there is none.

    A row that is marked `probe` stands for a reading that never came.
    """
    is_missing = readings["probe"]
    value = as_sent(readings, "value")
    expected = as_sent(readings, "expected")

    is_machine = readings["signal"] == MACHINE
    if is_machine.any():  # it has no one value
        value = np.where(is_machine, np.nan, value)
        expected = np.where(is_machine, np.nan, expected)

    is_flagged = (readings["score"] >= 1) & readings["warm"]
    cleansed = np.where(is_missing | is_flagged, expected, value)

    # A cumulative meter's forecast is a rate per hour, but what it will send is its register.
    is_cumulative = ~np.isnan(readings["register"])
    next_register = cleansed + readings["forecast"] * readings["cadence"] / HOUR
    return {
        "value": np.where(is_missing, np.nan, value),
        "expected": expected,
        "score": np.where(is_missing, np.nan, readings["score"]),
        "cleansed": cleansed,
        "next_forecast": np.where(is_cumulative, next_register, readings["forecast"]),
    }


def encode(readings: Array, ids: Sequence[str]) -> Iterator[bytes]:
    """Yield a record of the cleansed topic for each reading; docs/reference/records.md describes the fields."""
    by_name = columns(readings)
    rows = zip(*(column.tolist() for column in by_name.values()), strict=True)
    times_and_cadences = readings[["time", "cadence"]].tolist()
    for sensor_id, (time, cadence), row in zip(ids, times_and_cadences, rows, strict=True):
        numbers = dict(zip(by_name, row, strict=True))
        next_timestamp = None
        if not math.isnan(numbers["next_forecast"]):
            next_timestamp = rfc3339(min(time + int(cadence), LATEST))
        record = {
            "schema": SCHEMA_VERSION,
            "sensor_id": sensor_id,
            "timestamp": rfc3339(time),
            **numbers,
            "next_timestamp": next_timestamp,
        }
        yield msgspec.json.encode(record)
