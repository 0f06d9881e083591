"""How the time and the memory of `sensieve detect --scores` grow with a file's length."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

SENSORS, SHORT = 100, 10_000  # readings of each in the short file


def write(path, count):
    """Long, in time order, with local dates and decimal commas."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, count, 1000):
            minutes = np.repeat(np.arange(start, start + 1000), SENSORS)
            values = 100 + 10 * np.sin(2 * np.pi * minutes / 1440) + random.standard_normal(len(minutes))
            times = (pl.Series(minutes) * 60_000 + 1_768_262_400_000).cast(pl.Datetime("ms"))
            rows = pl.DataFrame(
                {"time": times, "meter": [f"m{n}" for n in range(SENSORS)] * 1000, "kW": values.round(2)}
            )
            rows.write_csv(
                file, include_header=not start, separator=";", decimal_comma=True, datetime_format="%d.%m.%Y %H:%M"
            )


def measure(path):
    """CPU seconds and the peak resident memory in MB."""
    command = [sys.executable, "-m", "sensieve", "detect", path, "--scores", path.with_name("scores.csv")]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0
    return np.array([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        results = []
        for count in SHORT, 10 * SHORT:
            write(file := Path(folder, "long.csv"), count)
            results.append(measure(file))
            print(f"{count * SENSORS:,} rows: {results[-1][0]:.0f} s, {results[-1][1]:.0f} MB")
        print("ratios: time {:.1f}, memory {:.2f}".format(*results[1] / results[0]))
