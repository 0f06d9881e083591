"""The fleet protocol: the share of inserted faults caught at one other alert per meter and month."""

import numpy as np

from datasets import CAMPUS_ZONE, DATA, campus
from sensieve.config import Config, ContextSection, Settings
from sensieve.evaluation.events import Detection
from sensieve.evaluation.ranking import Ranking
from sensieve.formats.sensor_table import read_sensor_table

KINDS = ("spike", "sag", "left_on", "offset")


def measure(readings, faults, detector, *, context=True, table=None):
    settings = Settings(timezone=CAMPUS_ZONE, context=ContextSection(enabled=context))
    return Ranking(Detection.of(readings, Config(settings, table, detector)), faults)


def main():
    table = read_sensor_table(DATA / "buildings" / "sensors.csv")
    runs = {
        "`gaussian`, `--no-context`": {"detector": "gaussian", "context": False},
        "`gaussian`": {"detector": "gaussian"},
        "`auto`, `--no-context`": {"detector": "auto", "context": False},
        "`auto`": {"detector": "auto"},
        "`auto`, `--sensors`": {"detector": "auto", "table": table},
    }
    print(f"| campus | run | caught | {' | '.join(KINDS)} | at score 1: caught | other alerts |")
    print("| --- " * (5 + len(KINDS)) + "|")
    for name in "campus_a", "campus_b":
        readings, faults = campus(name)
        kinds = np.array([fault.kind for fault in faults])
        for label, options in runs.items():
            scores = measure(readings, faults, **options)
            caught, shipped = scores.at_rate().caught, scores.at(1.0)
            figures = [caught[kinds == kind].mean() for kind in KINDS] + [shipped.caught.mean(), shipped.other_alerts]
            print(f"| {name} | {label} | **{caught.mean():.3f}** | {' | '.join(f'{x:.2f}' for x in figures)} |")


if __name__ == "__main__":
    main()
