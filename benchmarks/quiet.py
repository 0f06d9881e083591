"""Alerts on clean periodic signals with Gaussian noise, where every alert is false."""

import numpy as np

from sensieve.config import Config
from sensieve.core.times import DAY, HOUR, MINUTE
from sensieve.evaluation.events import Detection
from sensieve.protocol.records import Batch

READINGS = 30_000
SHAPES = {
    "daily wave": lambda days, _: 10 * np.sin(2 * np.pi * days),
    "daily square": lambda days, _: 20.0 * (days % 1 < 0.4),
    "weekly wave": lambda days, _: 10 * np.sin(2 * np.pi * days) + 5 * np.sin(2 * np.pi * days / 7),
    "37 readings": lambda _, rows: 10 * np.sin(2 * np.pi * rows / 37),
    "333 readings": lambda _, rows: 10 * np.sin(2 * np.pi * rows / 333),
    "office hours": lambda days, _: 30.0 * ((days % 7 < 5) & (days % 1 >= 1 / 3) & (days % 1 < 0.75)),
}


def alerts_per_5000(shape, step, seeds=10, after=0):
    """Counted from the time `after` on."""
    rows, alerts = np.arange(READINGS), 0
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        time = (rows + random.integers(7 * DAY // step)) * step
        values = SHAPES[shape](time / DAY + 1e-9, rows) + random.standard_normal(READINGS)
        firing = Detection.of(Batch(["a"], np.zeros(READINGS, np.intp), time, values, rows), Config()).firing()
        alerts += sum(raised - time[0] >= after for _, raised, _ in firing)
    return alerts / seeds / (READINGS - after // step) * 5000


if __name__ == "__main__":
    print("| signal | each minute | each 5 minutes | hourly |\n| --- | --- | --- | --- |")
    for shape, after in [*((shape, 0) for shape in SHAPES), ("office hours", 10 * DAY)]:
        rates = (f"{alerts_per_5000(shape, step, after=after):.2f}" for step in (MINUTE, 5 * MINUTE, HOUR))
        print(f"| {shape}{' after ten days' * bool(after)} | {' | '.join(rates)} |")
