"""The public data that benchmarks and some tests read; docs/benchmarks.md says where it is published."""

import csv
import os
from datetime import datetime
from pathlib import Path

import numpy as np

from sensieve.config import Config, Settings
from sensieve.engines.in_process import Pipeline
from sensieve.evaluation.fleet import Fault
from sensieve.formats.files import read_files
from sensieve.records import Batch
from sensieve.times import from_datetime

DATA = Path(os.environ.get("SENSIEVE_DATA", Path(__file__).parents[2] / "shared" / "data"))
CAMPUS_ZONE = "America/New_York"


def campus(name):
    """A campus's faulty readings, and its faults."""
    readings = read_files([DATA / "buildings" / f"{name}_faulty.csv.gz"], Config(Settings(timezone=CAMPUS_ZONE)), print)
    with open(DATA / "buildings" / "faults.csv") as file:
        rows = [row for row in csv.DictReader(file) if row["site"] == name]
    spans = [[from_datetime(datetime.fromisoformat(row[end])) for end in ("first", "last")] for row in rows]
    return readings, [
        Fault(readings.ids.index(row["sensor_id"]), *span, row["kind"]) for row, span in zip(rows, spans, strict=True)
    ]


def dodgers():
    """The traffic counts on their own wall clock, read as UTC, without the missing ones."""
    with open(DATA / "dodgers" / "Dodgers.data") as file:
        rows = [(stamp, float(count)) for stamp, count in csv.reader(file) if count != "-1"]
    times = [from_datetime(datetime.strptime(f"{stamp}Z", "%m/%d/%Y %H:%M%z")) for stamp, _ in rows]
    counts = np.array([count for _, count in rows])
    return Batch(["cars"], np.zeros(len(rows), np.intp), np.array(times), counts, np.arange(len(rows)))


def detect(readings, config):
    """What `sensieve detect` computes: the final rows, the sensor of each, and the alerts."""
    steps = list(Pipeline(config).run(readings))
    rows, sensor = (np.concatenate([step.readings for step in steps]), np.concatenate([step.sensor for step in steps]))
    return rows, sensor, [alert for step in steps for alert in step.alerts]
