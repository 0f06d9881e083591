"""The score of the Numenta Anomaly Benchmark under its standard profile (Lavin and Ahmad, 2015).

Each anomaly has a window of rows. The best detection in a window earns up to 1, the more the earlier it is. A missed
window costs 1. A detection outside every window costs 0.11, or less if it comes soon after one.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# These are the benchmark's own.
FALSE_COST = 0.11
MISS_COST = 1.0
PROBATION_SHARE = 0.15  # of a series' rows, the first, in which detections do not count
LONGEST_PROBATION = 750  # rows
AFTER_WINDOW = 3  # window lengths within which a false detection costs less

NO_WINDOW = -1


@dataclass(frozen=True)
class Series:
    """One file of the benchmark, and what a detector found in it."""

    rows: int
    windows: Sequence[tuple[int, int]]  # first and last row
    detections: Sequence[tuple[int, float]]  # row and score


@dataclass(frozen=True)
class Score:
    """The result if the detections that score `threshold` or more are counted."""

    score: float  # 0 for no detection at all, 100 for a perfect detector
    threshold: float
    caught: int  # windows
    false: int  # detections outside every window


class _Detection(NamedTuple):
    """A detection, and what it earns if it is counted. They sort by score."""

    score: float
    window: int  # its number in the series, or NO_WINDOW
    worth: float
    series: int


def scores(all_series: Sequence[Series]) -> list[Score]:
    """Return the score at each threshold, from one that counts no detection down to one that counts them all.

    Here one of two windows is detected at its first row:

    >>> series = Series(rows=1000, windows=[(300, 399), (800, 899)], detections=[(300, 5.0)])
    >>> scores([series])[-1]
    Score(score=50.0, threshold=5.0, caught=1, false=0)
    """
    window_count = sum(len(series.windows) for series in all_series)
    detections: list[_Detection] = []
    for number, series in enumerate(all_series):
        detections.extend(_detections_in(series, number))

    gain = 0.0  # over detecting nothing; it is 2 for each window at best
    false = 0
    earned: dict[tuple[int, int], float] = {}  # by the best detection so far in each window of each series
    results = {math.inf: Score(score=0.0, threshold=math.inf, caught=0, false=0)}
    for detection in sorted(detections, reverse=True):
        if detection.window == NO_WINDOW:
            gain += detection.worth
            false += 1
        else:
            window = detection.series, detection.window
            best = earned.get(window, -MISS_COST)
            if detection.worth > best:
                gain = gain + detection.worth - best
                earned[window] = detection.worth
        results[detection.score] = Score(50 * gain / window_count, detection.score, len(earned), false)
    return list(results.values())


def _detections_in(series: Series, number: int) -> Iterator[_Detection]:
    """Yield each detection after the probation, with its window and its worth."""
    probation = min(int(PROBATION_SHARE * series.rows), LONGEST_PROBATION)
    for row, score in series.detections:
        if row >= probation:
            window, worth = _window_and_worth(row, series.windows)
            yield _Detection(score, window, worth, number)


def _window_and_worth(row: int, windows: Sequence[tuple[int, int]]) -> tuple[int, float]:
    """Return the window that a row is in, or NO_WINDOW, and what a detection in that row earns."""
    begun = [(last, first, number) for number, (first, last) in enumerate(windows) if first <= row]
    if not begun:
        return NO_WINDOW, -FALSE_COST
    last, first, number = max(begun)  # the one that ends latest

    if row <= last:
        position = -(last - row + 1) / (last - first + 1)  # -1 at the window's first row
        return number, _sigmoid(position) / _sigmoid(-1)

    lengths_after = (row - last) / (last - first) if last > first else math.inf
    if lengths_after <= AFTER_WINDOW:
        return NO_WINDOW, FALSE_COST * _sigmoid(lengths_after)
    return NO_WINDOW, -FALSE_COST


def _sigmoid(position: float) -> float:
    """Return the benchmark's scaled sigmoid: nearly 1 at -1, 0 at the window's end, and nearly -1 from 1 on."""
    return 2 / (1 + math.exp(5 * position)) - 1
