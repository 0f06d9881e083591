"""The load detectors on ISO New England's 2014, beside the figures of Luo, Hong and Yue (2018) for 2015.

    python benchmarks/load.py

It prints the tables of the section "Load" in docs/reference/benchmarks.md. A detector warms up on 2012 and 2013. In
2014, a random p% of the loads are multiplied by 1 + k%. As in the paper, h is a method's threshold, and results are:

    FNR    the share of wrong loads that were missed
    FPR    the share of right loads that were flagged
    MAPE   the mean absolute percentage error of the forecasts, against the true loads
"""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from datasets import DATA
from sensieve import detectors
from sensieve.config.settings import Rule
from sensieve.core.times import HOUR
from sensieve.protocol.scored import SCORED

FILE = DATA / "isone" / "load_2012_2014.csv"
WARMUP = 731 * 24  # the hours of 2012 and 2013
TRIALS = 5  # as in the paper
MANY_TRIALS = 100  # for failures that are rare
NOTHING_FLAGGED = 1e6  # as a threshold

# A trial of drm-robust has failed if it is beyond either of these, in percent.
WORST_FNR = 5
WORST_FPR = 6

PAPER_THRESHOLDS = {"naive": 2.0, "seasonal-naive": 2.0, "vanilla": 0.2, "drm": 2.0}  # its h for each method
PAPER_TABLE_1 = {"vanilla": (3.30, 3.31), "drm": (0.84, 1.46)}  # MAPE with the actual and the predicted last load
PAPER_TABLE_2 = {  # by k: FNR, FPR and MAPE of each method, in the order of PAPER_THRESHOLDS
    1.25: [(96.20, 3.36, 1.11), (78.24, 22.07, 1.16), (99.93, 0.11, 1.10), (88.22, 5.82, 1.30)],
    2.5: [(95.71, 3.36, 1.60), (78.09, 22.07, 1.55), (99.80, 0.11, 1.62), (40.68, 5.82, 1.50)],
    5: [(94.67, 3.36, 2.66), (77.37, 22.07, 2.41), (99.53, 0.11, 2.73), (2.25, 5.82, 1.25)],
    10: [(91.30, 3.36, 4.71), (74.42, 22.07, 4.09), (97.20, 0.11, 4.95), (0.12, 5.82, 1.23)],
    20: [(80.88, 3.36, 8.03), (65.37, 22.07, 6.74), (48.06, 0.11, 5.23), (0, 5.82, 1.23)],
    40: [(52.22, 3.36, 10.44), (38.57, 22.07, 8.21), (0.57, 0.11, 1.25), (0, 5.82, 1.23)],
}


class CleanYear(NamedTuple):
    """What a detector makes of the scored year when no load is wrong. Each has an item for every hour."""

    rows: np.ndarray  # SCORED
    lag_weights: np.ndarray  # the weight of the last load in the forecast
    earlier_forecasts: np.ndarray  # the forecast that was made an hour earlier, without the last load


@cache
def table():
    """Return all three years."""
    return pl.read_csv(FILE, try_parse_dates=True)


def true_loads():
    """Return the loads of the scored year."""
    return table()["demand"].to_numpy()[WARMUP:]


def corrupted(p, k, seed):
    """Return the scored year with p% of its loads multiplied by 1 + k%, and a mask of which those are."""
    loads = true_loads()
    ranks = np.random.default_rng(seed).permutation(len(loads))
    wrong = ranks < p / 100 * len(loads)
    return loads * np.where(wrong, 1 + k / 100, 1), wrong


def absolute_errors(forecasts):
    """Return each forecast's distance from the true load, as a share of that."""
    return np.abs(forecasts / true_loads() - 1)


def measures(wrong, flagged, forecasts):
    """Return an array of FNR, FPR and MAPE, in percent."""
    fnr = np.mean(~flagged[wrong]) if wrong.any() else 0
    fpr = np.mean(flagged[~wrong])
    mape = np.mean(absolute_errors(forecasts))
    return 100 * np.array([fnr, fpr, mape])


def through_detect(p=0, k=0, seed=0, **rule):
    """Run `sensieve detect` with these keys in its rule. Return its `measures`, and the seconds that it took."""
    loads, wrong = corrupted(p, k, seed)
    demand = np.concatenate([table()["demand"][:WARMUP], loads])
    keys = {"match": "demand", "covariates": ["temperature"], "warmup": "730d", **rule}
    lines = [f"{key} = {msgspec.json.encode(value).decode()}" for key, value in keys.items()]
    command = [sys.executable, "-m", "sensieve", "detect", "load.csv", "--scores", "scores.csv"]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table().with_columns(demand=demand).write_csv(folder / "load.csv")
        (folder / "sensieve.toml").write_text("\n".join(["[[sensors]]", *lines]))
        began = time.monotonic()
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        seconds = time.monotonic() - began
        scores = pl.read_csv(folder / "scores.csv", infer_schema_length=None)[WARMUP:]

    flagged = scores["score"].to_numpy() >= 1
    return measures(wrong, flagged, scores["expected"].to_numpy()), seconds


class Warmed:
    """A detector after its two years, driven directly, which the paper's open loop needs."""

    def __init__(self, name, **rule):
        self._detector = detectors.build(Rule(detector=name, **rule))
        self._state = np.zeros(1, self._detector.state)

        rows = np.zeros(len(table()), SCORED)
        rows["time"] = table()["timestamp"].dt.epoch("us")
        rows["local"] = rows["time"]
        rows["value"] = table()["demand"]
        rows["covariate"] = table()["temperature"]
        rows["gap"] = HOUR
        rows["cadence"] = HOUR
        rows["warm"][WARMUP:] = True

        self._score(self._state, rows[:WARMUP])
        self._year = rows[WARMUP:]

    def _score(self, state, rows):
        slots = np.zeros(len(rows), np.int64)
        self._detector.score(state, slots, rows, np.arange(len(rows)))

    def run(self, loads, withheld=False):
        """Return the year's scored rows for these loads. A withheld load is replaced by the model's forecast."""
        rows = self._year.copy()
        rows["value"] = loads
        rows["frozen"] = withheld
        self._score(self._state.copy(), rows)
        return rows

    def clean_year(self):
        """Score the true loads an hour at a time, and return a CleanYear."""
        state = self._state.copy()
        rows = self._year.copy()
        lag_weights = np.zeros(len(rows))
        earlier_forecasts = np.full(len(rows), np.nan)
        for hour in range(len(rows)):
            lag_weights[hour] = self._detector.baseline(state[0]).get("weight of the last load", 0.0)
            next_hour = hour + 1
            if next_hour < len(rows):
                probe = rows[[next_hour]]  # a copy
                probe["probe"] = True
                self._score(state, probe)
                earlier_forecasts[next_hour] = probe["expected"].item()
            self._score(state, rows[hour:next_hour])
        return CleanYear(rows, lag_weights, earlier_forecasts)


@cache
def warmed(name, threshold, closed_loop=True, robust=None):
    return Warmed(name, threshold=threshold, closed_loop=closed_loop, robust=robust)


@cache
def clean_year(name, threshold, robust=None):
    return warmed(name, threshold, closed_loop=False, robust=robust).clean_year()


def open_loop(name, h, p, k, seed):
    """Return the `measures` of a trial in which every band rests on true loads.

    Only the last load, as judged, reaches the DRM's next forecast.
    """
    loads, wrong = corrupted(p, k, seed)
    bands = clean_year(name, h).rows
    flagged = (loads < bands["lower"]) | (loads > bands["upper"])

    drm = clean_year("drm", NOTHING_FLAGGED)
    cleansed = np.where(flagged, drm.rows["expected"], loads)
    errors = cleansed - true_loads()
    errors_of_last_load = np.concatenate([[0], errors[:-1]])
    forecasts = drm.rows["expected"] + drm.lag_weights * errors_of_last_load
    return measures(wrong, flagged, forecasts)


def closed_loop(name, h, p, k, seed):
    """Return the `measures` of a trial in which the method has only the corrupted loads and its own verdicts.

    The forecasts are those of a DRM, which has only the loads that the method lets through.
    """
    loads, wrong = corrupted(p, k, seed)
    rows = warmed(name, h).run(loads)
    flagged = rows["score"] >= 1
    if name not in ("drm", "drm-robust"):
        rows = warmed("drm", NOTHING_FLAGGED).run(loads, withheld=flagged)
    return measures(wrong, flagged, rows["expected"])


def mean_of(trial, name, h, p, k):
    """Return the mean `measures` of `open_loop` or `closed_loop` over TRIALS seeds."""
    return np.mean([trial(name, h, p, k, seed) for seed in range(TRIALS)], axis=0)


def cell_text(cell):
    """Return a text as it is, and numbers as in "0.59 / 0.20 / 0.40"."""
    if isinstance(cell, str):
        return cell
    return " / ".join(f"{number:.2f}" for number in np.atleast_1d(cell))


def print_row(*cells):
    print(f"| {' | '.join(map(cell_text, cells))} |", flush=True)


def print_heading(title, *columns):
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))


def corruption_text(p, k):
    return f"{p}% by {k:+}%" if p else "none"


def print_through_detect():
    """Print what the command itself achieves."""
    print_heading("Through sensieve detect", "detector", "wrong loads", "FNR / FPR / MAPE", "worst of each", "seconds")
    for name in "vanilla", "drm":
        _print_detect_row(f"`{name}`, nothing flagged", p=0, k=0, detector=name, threshold=NOTHING_FLAGGED)
    for p, k in (0, 0), (5, 10):
        _print_detect_row("`drm`", p, k, detector="drm")
    for p, k in (0, 0), (5, 10), (5, -10), (50, 10), (50, -10):
        _print_detect_row("`drm-robust`", p, k, detector="drm-robust")


def _print_detect_row(label, p, k, **rule):
    trials = TRIALS if p else 1  # without wrong loads, all would be the same
    results = []
    longest = 0.0
    for seed in range(trials):
        result, seconds = through_detect(p, k, seed, **rule)
        results.append(result)
        longest = max(longest, seconds)
    print_row(label, corruption_text(p, k), np.mean(results, axis=0), np.max(results, axis=0), f"{longest:.0f}")


def print_robust_failures():
    """Print how often `drm-robust` takes the wrong loads for the right ones."""
    failure = f"trials with FNR over {WORST_FNR} or FPR over {WORST_FPR}"
    print_heading(f"drm-robust, {MANY_TRIALS} trials each", "wrong loads", "median", failure)
    for p, k in (5, 10), (5, -10), (25, 10), (50, 10), (50, -10), (50, 5), (75, 10):
        results = np.array([closed_loop("drm-robust", None, p, k, seed) for seed in range(MANY_TRIALS)])
        fnr, fpr, _ = results.T
        failures = np.count_nonzero((fnr > WORST_FNR) | (fpr > WORST_FPR))
        print_row(corruption_text(p, k), np.median(results, axis=0), str(failures))


def print_table_1():
    """Print the models' errors when no load is wrong, beside the paper's."""
    print_heading(
        "Table 1: MAPE with the actual / the predicted last load", "model", "paper", "least squares", "robust"
    )
    for name, paper in PAPER_TABLE_1.items():
        cells = []
        for robust in False, True:
            year = clean_year(name, NOTHING_FLAGGED, robust)
            with_actual = 100 * np.nanmean(absolute_errors(year.rows["expected"]))
            with_predicted = 100 * np.nanmean(absolute_errors(year.earlier_forecasts))
            cells.append([with_actual, with_predicted])
        print_row(f"`{name}`", paper, *cells)


def print_table_2():
    """Print each method's results when half of the loads are wrong, beside the paper's."""
    p = 50
    print_heading(f"Table 2: FNR / FPR / MAPE at p = {p}", "method", "k", "paper", "open loop", "closed loop")
    for column, (name, h) in enumerate(PAPER_THRESHOLDS.items()):
        for k, paper in PAPER_TABLE_2.items():
            opened = mean_of(open_loop, name, h, p, k)
            closed = mean_of(closed_loop, name, h, p, k)
            print_row(f"`{name}`", f"{k:g}", paper[column], opened, closed)
    for k in PAPER_TABLE_2:
        print_row("`drm-robust`", f"{k:g}", "-", "-", mean_of(closed_loop, "drm-robust", None, p, k))


def print_sweep(trial):
    """Print the DRM's results for each threshold and share of wrong loads."""
    k = 10
    print_heading(f"drm at k = {k}, {trial.__name__}: FNR / FPR / MAPE", "h", "p = 25", "p = 50", "p = 75")
    for h in range(1, 9):
        cells = [mean_of(trial, "drm", float(h), p, k) for p in (25, 50, 75)]
        print_row(str(h), *cells)


def print_state_sizes():
    """Print how much memory each load detector takes for a sensor."""
    print_heading("State", "detector", "KB per sensor")
    for kind in detectors.REGISTRY:
        if kind.for_load:
            print_row(f"`{kind.name}`", f"{kind.state.itemsize / 1000:.0f}")


def main():
    """Print all the tables."""
    print_through_detect()
    print_robust_failures()
    print_table_1()
    print_table_2()
    print_sweep(open_loop)
    print_sweep(closed_loop)
    print_state_sizes()


if __name__ == "__main__":
    main()
