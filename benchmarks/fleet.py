"""The fleet protocol: the share of inserted faults caught at one other alert per meter and month."""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np

from datasets import CAMPUS_ZONE, DATA, campus, with_weather
from sensieve.config import Config
from sensieve.config.settings import ContextSection, Rule, Settings
from sensieve.evaluation.events import Detection
from sensieve.evaluation.ranking import Ranking
from sensieve.formats.side_tables.sensor_table import read_sensor_table
from sensieve.scoring import context_steps

CAMPUSES = ("campus_a", "campus_b")

# Each part is left out by neutralising its constants before the kernels are compiled, in a process of its own.
PARTS = {
    "without evidence that adds up": {"EVIDENCE_NEEDED": np.inf},
    "without the peers' spread and drift": {"SCATTER_POWER": 0.0, "DRIFT_GAIN": 0.0},
    "with neither: the Gaussians and fleet events alone": {
        "EVIDENCE_NEEDED": np.inf,
        "SCATTER_POWER": 0.0,
        "DRIFT_GAIN": 0.0,
    },
}


def measure(name, detector="auto", *, context=True, attributes=False, weather=False, **settings):
    readings, faults = campus(name)
    table = read_sensor_table(DATA / "buildings" / "sensors.csv") if attributes else {}
    if weather:
        readings, settings["sensors"] = with_weather(readings, name), [Rule(covariates=["outdoor"])]
        table["outdoor"] = {"site": name} if attributes else {}
    config = Config(
        Settings(timezone=CAMPUS_ZONE, context=ContextSection(enabled=context), **settings), table, detector
    )
    detection = Detection.of(readings, config)
    meters = detection.sensor < len(readings.ids) - weather
    return Ranking(replace(detection, sensor=detection.sensor[meters], readings=detection.readings[meters]), faults)


def river(name, scores):
    readings, faults = campus(name)
    detection = Detection.of(readings, Config(detector="gaussian"))
    for sensor in range(len(readings.ids)):
        rows = np.flatnonzero(detection.sensor == sensor)
        detection.readings["score"][rows] = list(scores(detection.readings["value"][rows].tolist()))
    return Ranking(detection, faults)


def row(label, rank, shipped=True):
    rankings = [rank(name) for name in CAMPUSES]
    cells = [f"{ranking.at_rate().caught.mean():.3f}" for ranking in rankings]
    cells += [f"{(at := r.at(1.0)).caught.mean():.2f} at {at.other_alerts:.2f}" if shipped else "-" for r in rankings]
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    import rivals  # River is needed only here

    calendar = str(DATA / "buildings" / "calendar.csv")
    print("| run | campus_a | campus_b | campus_a as shipped | campus_b as shipped |\n" + "| --- " * 5 + "|")
    row("River GaussianScorer", lambda name: river(name, rivals.gaussian_scores), shipped=False)
    row("River Holt-Winters, weekly, with a Gaussian", lambda name: river(name, rivals.weekly_scores), shipped=False)
    row("`gaussian`, `--no-context`", lambda name: measure(name, "gaussian", context=False))
    row("`gaussian`", lambda name: measure(name, "gaussian"))
    row("`auto`, `--no-context`", lambda name: measure(name, context=False))
    row("**`auto`: the defaults**", measure)
    for part in PARTS:
        with tempfile.TemporaryDirectory() as cache:
            subprocess.run([sys.executable, __file__, part], env={**os.environ, "NUMBA_CACHE_DIR": cache}, check=True)
    row("with the outdoor temperature", lambda name: measure(name, weather=True))
    row('with `holidays = "US"`', lambda name: measure(name, holidays="US"))
    row("with `--sensors`", lambda name: measure(name, attributes=True))
    row("with `--sensors` and the campus calendar", lambda name: measure(name, attributes=True, calendar=calendar))
    row("with those and the temperature", lambda name: measure(name, attributes=True, calendar=calendar, weather=True))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        vars(context_steps).update(PARTS[sys.argv[1]])
        row(sys.argv[1], measure)
    else:
        main()
