"""The score of the Numenta Anomaly Benchmark under its standard profile (Lavin and Ahmad, 2015)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

FALSE_COST = 0.11
PROBATION_SHARE = 0.15
LONGEST_PROBATION = 750
AFTER_WINDOW = 3  # window lengths within which a false detection costs less


@dataclass(frozen=True)
class Series:
    rows: int
    windows: Sequence[tuple[int, int]]  # first and last row
    detections: Sequence[tuple[int, float]]  # row and score


@dataclass(frozen=True)
class Score:
    score: float  # 0 for no detection at all, 100 for a perfect detector
    threshold: float
    caught: int
    false: int


def scores(all_series: Sequence[Series]) -> list[Score]:
    """The score at each threshold, from none to the lowest, at which every detection counts."""
    windows = sum(len(series.windows) for series in all_series)
    ranked = sorted((*worth, number) for number, series in enumerate(all_series) for worth in _worths(series))
    earned: dict[tuple[int, int], float] = {}
    total = 0.0
    false = 0
    results = {math.inf: Score(0.0, math.inf, 0, 0)}
    for threshold, window, worth, number in reversed(ranked):
        if window < 0:
            total = total + worth
            false = false + 1
        elif worth > (best := earned.get((number, window), -1.0)):  # a missed window costs 1
            total = total + worth - best
            earned[number, window] = worth
        results[threshold] = Score(50 * total / windows, threshold, len(earned), false)
    return list(results.values())


def _worths(series: Series) -> Iterable[tuple[float, int, float]]:
    """Each detection's score, its window or -1, and what it earns."""
    for row, score in series.detections:
        if row < min(int(PROBATION_SHARE * series.rows), LONGEST_PROBATION):
            continue
        begun = [(last, first, number) for number, (first, last) in enumerate(series.windows) if first <= row]
        last, first, number = max(begun, default=(-1, -1, -1))
        if row <= last:
            yield score, number, _sigmoid(-(last - row + 1) / (last - first + 1)) / _sigmoid(-1)
        else:
            after = (row - last) / (last - first) if last > first else math.inf
            yield score, -1, FALSE_COST * (_sigmoid(after) if after <= AFTER_WINDOW else -1)


def _sigmoid(position: float) -> float:
    return 2 / (1 + math.exp(5 * position)) - 1
