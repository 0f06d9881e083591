"""Alerts on clean periodic signals with Gaussian noise, where every alert is false."""

import numpy as np

from sensieve.config import Config
from sensieve.evaluation.events import Detection
from sensieve.records import Batch
from sensieve.times import DAY, HOUR, MINUTE

READINGS = 30_000
SHAPES = {
    "daily wave": lambda days, _: 10 * np.sin(2 * np.pi * days),
    "daily square": lambda days, _: 20.0 * (days % 1 < 0.4),
    "weekly wave": lambda days, _: 10 * np.sin(2 * np.pi * days) + 5 * np.sin(2 * np.pi * days / 7),
    "37 readings": lambda _, rows: 10 * np.sin(2 * np.pi * rows / 37),
    "333 readings": lambda _, rows: 10 * np.sin(2 * np.pi * rows / 333),
    "office hours": lambda days, _: 30.0 * ((days % 7 < 5) & (days % 1 >= 1 / 3) & (days % 1 < 0.75)),
}


def alerts_per_5000(shape, step, seeds=10):
    rows, alerts = np.arange(READINGS), 0
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        time = (rows + random.integers(7 * DAY // step)) * step
        values = SHAPES[shape](time / DAY + 1e-9, rows) + random.standard_normal(READINGS)
        alerts += len(Detection.of(Batch(["a"], np.zeros(READINGS, np.intp), time, values, rows), Config()).firing())
    return alerts / seeds / READINGS * 5000


if __name__ == "__main__":
    print("| signal | each minute | each 5 minutes | hourly |\n| --- | --- | --- | --- |")
    for shape in SHAPES:
        print(
            f"| {shape} | {' | '.join(f'{alerts_per_5000(shape, step):.2f}' for step in (MINUTE, 5 * MINUTE, HOUR))} |"
        )
