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
    """Return a campus's faulty readings, and its faults. insert_faults.py makes both files."""
    config = Config(Settings(timezone=CAMPUS_ZONE))
    readings = read_files([DATA / "buildings" / f"{name}_faulty.csv.gz"], config, print)
    with open(DATA / "buildings" / "faults.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["site"] == name]

    faults = []
    for row in rows:
        sensor = readings.ids.index(row["sensor_id"])
        faults.append(Event(sensor, from_rfc3339(row["first"]), from_rfc3339(row["last"]), row["kind"]))
    return readings, faults


def with_weather(readings, name):
    """Return the readings with one more sensor, `outdoor`, which is the campus's air temperature."""
    is_measured = pl.col("air_temperature_c") > -100  # -9999 stands for missing
    weather = pl.read_csv(DATA / "buildings" / "weather.csv.gz").filter(pl.col("site") == name, is_measured)
    outdoor = len(readings.ids)

    sensor = np.concatenate([readings.sensor, np.full(len(weather), outdoor)])
    time = np.concatenate([readings.time, [_from_utc(stamp) for stamp in weather["timestamp_utc"]]])
    value = np.concatenate([readings.value, weather["air_temperature_c"].to_numpy()])
    order = np.argsort(time, kind="stable")
    return Batch([*readings.ids, "outdoor"], sensor[order], time[order], value[order], np.arange(len(order)))


def dodgers():
    """Return the traffic counts, without the missing ones. Their own wall clock is read as UTC."""
    times = []
    counts = []
    with open(DATA / "dodgers" / "Dodgers.data") as file:
        for stamp, count in csv.reader(file):
            if count != "-1":
                times.append(from_datetime(datetime.strptime(f"{stamp}Z", "%m/%d/%Y %H:%M%z")))
                counts.append(float(count))
    return Batch(["cars"], np.zeros(len(times), np.intp), np.array(times), np.array(counts), np.arange(len(times)))


def nab():
    """Yield each series' name, its readings, and its anomaly windows as first and last row."""
    windows_by_name = json.loads((DATA / "nab" / "windows.json").read_text())
    for name, windows in sorted(windows_by_name.items()):
        readings = read_files([DATA / "nab" / name], Config(), print)
        spans = []
        for start, end in windows:
            first_row = int(np.searchsorted(readings.time, _from_utc(start)))
            last_row = int(np.searchsorted(readings.time, _from_utc(end), side="right")) - 1
            spans.append((first_row, last_row))
        yield name, readings, spans


def intel_lab():
    """Return each mote's four channels as the sensors MOTE/CHANNEL."""
    wide = pl.read_csv(DATA / "intel_lab" / "readings.csv.gz", infer_schema=False)
    long = wide.unpivot(["temperature", "humidity", "light", "voltage"], index=["timestamp", "mote_id"])
    named = long.select("timestamp", "value", sensor_id=pl.format("{}/{}", "mote_id", "variable"))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "long.csv"
        named.write_csv(path)
        return read_files([path], Config(), print)


def skab():
    """Yield each numbered run's name, its readings, and whether each row is labelled anomalous."""
    for path in sorted((DATA / "skab").glob("*/[0-9]*.csv")):
        table = pl.read_csv(path, separator=";")
        _time, *channels, _anomaly, _changepoint = table.columns
        readings = open_files([path], Config(), ReadOptions(value_column=channels), Listener(print)).whole()
        yield f"{path.parent.name}/{path.stem}", readings, table["anomaly"].to_numpy() > 0


def hydro():
    """Return the readings, and the times of the faults in rising order."""
    _header, *stamps = (DATA / "hydro" / "faults.csv").read_text().split("\n")
    faults = np.array([_from_utc(stamp.strip()) for stamp in stamps if stamp.strip()])
    return read_files([DATA / "hydro" / "readings.csv"], Config(), print), np.sort(faults)


def _from_utc(stamp):
    """Return the event time of a stamp that is in UTC and does not say so."""
    return from_rfc3339(f"{stamp}Z")
