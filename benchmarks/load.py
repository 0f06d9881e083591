"""The load detectors on ISO New England's 2014, beside the figures of Luo, Hong and Yue (2018) for 2015."""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

from datasets import DATA
from sensieve import detectors
from sensieve.config.settings import Rule
from sensieve.core.times import HOUR
from sensieve.protocol.scored import SCORED

FILE = DATA / "isone" / "load_2012_2014.csv"
WARMUP = 731 * 24
TRIALS = 5  # as in the paper
NOTHING_FLAGGED = 1e6
METHODS = {"naive": 2.0, "seasonal-naive": 2.0, "vanilla": 0.2, "drm": 2.0}  # the paper's h
PAPER_TABLE_1 = {"vanilla": (3.30, 3.31), "drm": (0.84, 1.46)}
PAPER_TABLE_2 = {  # FNR, FPR and MAPE of each method, by k
    1.25: [(96.20, 3.36, 1.11), (78.24, 22.07, 1.16), (99.93, 0.11, 1.10), (88.22, 5.82, 1.30)],
    2.5: [(95.71, 3.36, 1.60), (78.09, 22.07, 1.55), (99.80, 0.11, 1.62), (40.68, 5.82, 1.50)],
    5: [(94.67, 3.36, 2.66), (77.37, 22.07, 2.41), (99.53, 0.11, 2.73), (2.25, 5.82, 1.25)],
    10: [(91.30, 3.36, 4.71), (74.42, 22.07, 4.09), (97.20, 0.11, 4.95), (0.12, 5.82, 1.23)],
    20: [(80.88, 3.36, 8.03), (65.37, 22.07, 6.74), (48.06, 0.11, 5.23), (0, 5.82, 1.23)],
    40: [(52.22, 3.36, 10.44), (38.57, 22.07, 8.21), (0.57, 0.11, 1.25), (0, 5.82, 1.23)],
}


@cache
def table():
    return pl.read_csv(FILE, try_parse_dates=True)


def true_loads():
    return table()["demand"].to_numpy()[WARMUP:]


def corrupted(p, k, seed):
    """The scored year with p% of its loads multiplied by 1 + k%, and which those are."""
    wrong = np.random.default_rng(seed).permutation(len(true_loads())) < p / 100 * len(true_loads())
    return true_loads() * np.where(wrong, 1 + k / 100, 1), wrong


def measures(wrong, flagged, forecasts):
    mape = np.mean(np.abs(forecasts / true_loads() - 1))
    return 100 * np.array([np.mean(~flagged[wrong]) if wrong.any() else 0, np.mean(flagged[~wrong]), mape])


def through_detect(p=0, k=0, seed=0, **rule):
    """FNR, FPR and MAPE of the command itself, and the seconds that it took."""
    loads, wrong = corrupted(p, k, seed)
    keys = {"match": "demand", "covariates": ["temperature"], "warmup": "730d", **rule}
    with tempfile.TemporaryDirectory() as name:
        folder, demand = Path(name), np.concatenate([table()["demand"][:WARMUP], loads])
        table().with_columns(demand=demand).write_csv(folder / "load.csv")
        lines = (f"{key} = {msgspec.json.encode(value).decode()}" for key, value in keys.items())
        (folder / "sensieve.toml").write_text("\n".join(["[[sensors]]", *lines]))
        began, command = time.monotonic(), [sys.executable, "-m", "sensieve", "detect", "load.csv", "--scores", "s.csv"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        seconds, scores = time.monotonic() - began, pl.read_csv(folder / "s.csv", infer_schema_length=None)[WARMUP:]
    return measures(wrong, scores["score"].to_numpy() >= 1, scores["expected"].to_numpy()), seconds


class Warmed:
    """A detector after its two years, driven directly, which the paper's open loop needs."""

    def __init__(self, name, **rule):
        self._detector = detectors.build(Rule(detector=name, **rule))
        self._state = np.zeros(1, self._detector.state)
        rows = np.zeros(len(table()), SCORED)
        rows["time"] = rows["local"] = table()["timestamp"].dt.epoch("us")
        rows["value"], rows["covariate"] = table()["demand"], table()["temperature"]
        rows["gap"], rows["cadence"], rows["warm"][WARMUP:] = HOUR, HOUR, True
        self._score(self._state, rows[:WARMUP])
        self.year = rows[WARMUP:]

    def _score(self, state, rows):
        self._detector.score(state, np.zeros(len(rows), np.int64), rows, np.arange(len(rows)))
        return rows

    def run(self, loads, withheld=False):
        """The year's rows. A withheld load is replaced by the model's forecast."""
        rows = self.year.copy()
        rows["value"], rows["frozen"] = loads, withheld
        return self._score(self._state.copy(), rows)

    def on_true_loads(self):
        """The year's rows, the weight of the last load in each forecast, and each forecast made an hour earlier."""
        state, rows, weights, earlier = self._state.copy(), self.year.copy(), [], [np.nan]
        for hour in range(len(rows)):
            weights.append(self._detector.baseline(state[0]).get("weight of the last load", 0.0))
            if len(probe := rows[hour + 1 : hour + 2].copy()):
                probe["probe"] = True
                earlier.append(self._score(state, probe)["expected"][0])
            self._score(state, rows[hour : hour + 1])
        return rows, np.array(weights), np.array(earlier)


@cache
def warmed(name, threshold, closed_loop=True, robust=None):
    return Warmed(name, threshold=threshold, closed_loop=closed_loop, robust=robust)


@cache
def on_true_loads(name, threshold, robust=None):
    return warmed(name, threshold, False, robust).on_true_loads()


def open_loop(name, h, p, k, seed):
    """Every band rests on true loads. Only the last load, as judged, reaches the DRM's next forecast."""
    loads, wrong = corrupted(p, k, seed)
    bands, (drm, weights, _) = on_true_loads(name, h)[0], on_true_loads("drm", NOTHING_FLAGGED)
    flagged = (loads < bands["lower"]) | (loads > bands["upper"])
    misled = np.where(flagged, drm["expected"], loads) - true_loads()
    return measures(wrong, flagged, drm["expected"] + weights * np.r_[0, misled[:-1]])


def closed_loop(name, h, p, k, seed):
    """The method has only the corrupted loads and its own verdicts, and the DRM only what it lets through."""
    loads, wrong = corrupted(p, k, seed)
    rows = warmed(name, h).run(loads)
    flagged = rows["score"] >= 1
    forecasts = rows if name.startswith("drm") else warmed("drm", NOTHING_FLAGGED).run(loads, flagged)
    return measures(wrong, flagged, forecasts["expected"])


def mean_of(trial, *arguments):
    return np.mean([trial(*arguments, seed) for seed in range(TRIALS)], axis=0)


def row(*cells):
    texts = (cell if isinstance(cell, str) else " / ".join(f"{n:.2f}" for n in np.atleast_1d(cell)) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def main():
    heading("Through sensieve detect", "detector", "wrong loads", "FNR / FPR / MAPE", "worst of each", "seconds")
    runs = [({"detector": name, "threshold": NOTHING_FLAGGED}, 0, 0) for name in ("vanilla", "drm")]
    runs += [({"detector": "drm"}, p, k) for p, k in [(0, 0), (5, 10)]]
    runs += [({"detector": "drm-robust"}, p, k) for p, k in [(0, 0), (5, 10), (5, -10), (50, 10), (50, -10)]]
    for rule, p, k in runs:
        results, seconds = zip(*(through_detect(p, k, seed, **rule) for seed in range(TRIALS if p else 1)), strict=True)
        name = f"`{rule['detector']}`{', nothing flagged' * ('threshold' in rule)}"
        row(
            name,
            f"{p}% by {k:+}%" if p else "none",
            np.mean(results, axis=0),
            np.max(results, axis=0),
            f"{max(seconds):.0f}",
        )

    heading("drm-robust, 100 trials each", "wrong loads", "median", "trials with FNR over 5 or FPR over 6")
    for p, k in (5, 10), (5, -10), (25, 10), (50, 10), (50, -10), (50, 5), (75, 10):
        results = np.array([closed_loop("drm-robust", None, p, k, seed) for seed in range(100)])
        row(f"{p}% by {k:+}%", np.median(results, axis=0), str(np.count_nonzero((results[:, :2] > (5, 6)).any(axis=1))))

    heading("Table 1: MAPE with the actual / the predicted last load", "model", "paper", "least squares", "robust")
    for name, paper in PAPER_TABLE_1.items():
        fits = [on_true_loads(name, NOTHING_FLAGGED, robust) for robust in (False, True)]
        row(
            f"`{name}`",
            paper,
            *(
                [100 * np.nanmean(np.abs(f / true_loads() - 1)) for f in (rows["expected"], earlier)]
                for rows, _, earlier in fits
            ),
        )

    heading("Table 2: FNR / FPR / MAPE at p = 50", "method", "k", "paper", "open loop", "closed loop")
    for number, (name, h) in enumerate(METHODS.items()):
        for k, paper in PAPER_TABLE_2.items():
            row(
                f"`{name}`",
                f"{k:g}",
                paper[number],
                mean_of(open_loop, name, h, 50, k),
                mean_of(closed_loop, name, h, 50, k),
            )
    for k in PAPER_TABLE_2:
        row("`drm-robust`", f"{k:g}", "-", "-", mean_of(closed_loop, "drm-robust", None, 50, k))

    for trial in open_loop, closed_loop:
        heading(f"drm at k = 10, {trial.__name__}: FNR / FPR / MAPE", "h", "p = 25", "p = 50", "p = 75")
        for h in range(1, 9):
            row(str(h), *(mean_of(trial, "drm", float(h), p, 10) for p in (25, 50, 75)))

    heading("State", "detector", "KB per sensor")
    for kind in detectors.REGISTRY:
        if kind.for_load:
            row(f"`{kind.name}`", f"{kind.state.itemsize / 1000:.0f}")


if __name__ == "__main__":
    main()
