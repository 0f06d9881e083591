"""The public data that benchmarks and some tests read; docs/reference/benchmarks.md says where it is published."""

import csv
import json
import os
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from sensieve.config import Config
from sensieve.config.settings import Settings
from sensieve.core.times import from_datetime, from_rfc3339
from sensieve.evaluation.events import Event
from sensieve.formats.files.options import ReadOptions
from sensieve.formats.files.readings import Listener, open_files, read_files
from sensieve.protocol.records import Batch

DATA = Path(os.environ.get("SENSIEVE_DATA", Path(__file__).parents[2] / "shared" / "data"))
CAMPUS_ZONE = "America/New_York"


def campus(name):
    """A campus's faulty readings, and its faults."""
    readings = read_files([DATA / "buildings" / f"{name}_faulty.csv.gz"], Config(Settings(timezone=CAMPUS_ZONE)), print)
    with open(DATA / "buildings" / "faults.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["site"] == name]
    spans = [[from_rfc3339(row[end]) for end in ("first", "last")] for row in rows]
    return readings, [
        Event(readings.ids.index(row["sensor_id"]), *span, row["kind"]) for row, span in zip(rows, spans, strict=True)
    ]


def with_weather(readings, name):
    """The readings with one more sensor, the campus's outdoor temperature."""
    table = pl.read_csv(DATA / "buildings" / "weather.csv.gz").filter(
        pl.col("site") == name, pl.col("air_temperature_c") > -100
    )
    times = [from_rfc3339(f"{stamp}Z") for stamp in table["timestamp_utc"]]
    time, value = np.r_[readings.time, times], np.r_[readings.value, table["air_temperature_c"].to_numpy()]
    sensor, order = np.r_[readings.sensor, np.full(len(times), len(readings.ids))], np.argsort(time, kind="stable")
    return Batch([*readings.ids, "outdoor"], sensor[order], time[order], value[order], np.arange(len(order)))


def dodgers():
    """The traffic counts on their own wall clock, read as UTC, without the missing ones."""
    with open(DATA / "dodgers" / "Dodgers.data") as file:
        rows = [(stamp, float(count)) for stamp, count in csv.reader(file) if count != "-1"]
    times = [from_datetime(datetime.strptime(f"{stamp}Z", "%m/%d/%Y %H:%M%z")) for stamp, _ in rows]
    counts = np.array([count for _, count in rows])
    return Batch(["cars"], np.zeros(len(rows), np.intp), np.array(times), counts, np.arange(len(rows)))


def nab():
    """Each series' name, its readings, and its windows as first and last row."""
    for name, windows in sorted(json.loads((DATA / "nab" / "windows.json").read_text()).items()):
        readings = read_files([DATA / "nab" / name], Config(), print)
        spans = [[from_rfc3339(f"{stamp}Z") for stamp in window] for window in windows]
        rows = [np.searchsorted(readings.time, [first, last + 1]) - [0, 1] for first, last in spans]
        yield name, readings, [tuple(pair.tolist()) for pair in rows]


def intel_lab():
    """Each mote's four channels as the sensors MOTE/CHANNEL."""
    table = pl.read_csv(DATA / "intel_lab" / "readings.csv.gz", infer_schema=False).unpivot(
        ["temperature", "humidity", "light", "voltage"], index=["timestamp", "mote_id"]
    )
    table = table.select("timestamp", "value", sensor_id=pl.format("{}/{}", "mote_id", "variable"))
    with tempfile.TemporaryDirectory() as folder:
        table.write_csv(file := Path(folder) / "long.csv")
        return read_files([file], Config(), print)


def skab():
    """Each numbered run's name, its readings without the two columns of labels, and those labels."""
    for path in sorted((DATA / "skab").glob("*/[0-9]*.csv")):
        labels = pl.read_csv(path, separator=";")
        options = ReadOptions(value_column=labels.columns[1:-2])
        readings = open_files([path], Config(), options, Listener(print)).whole()
        yield f"{path.parent.name}/{path.stem}", readings, labels["anomaly"].to_numpy() > 0


def hydro():
    """The readings, and the times of the faults."""
    stamps = (DATA / "hydro" / "faults.csv").read_text().split("\n")[1:]
    faults = np.array([from_rfc3339(f"{stamp.strip()}Z") for stamp in stamps if stamp.strip()])
    return read_files([DATA / "hydro" / "readings.csv"], Config(), print), np.sort(faults)
