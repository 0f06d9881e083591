"""Greedy k-means++, Lloyd's iteration and the silhouette, in the steps that scikit-learn takes and is tested against.

Its own take a second to import, and more time on a small fleet than judging all its readings does. Points are columns
here, so that the inner loops run over them; no sum depends on a number of threads.
"""

import math
from functools import lru_cache

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel

STARTS = 3
MOST_ROUNDS = 300
TOLERANCE = 1e-4


def fit(points: Array, count: int) -> tuple[Array, Array]:
    """The centres and each point's label, from the best of a few seeded starts."""
    mean = points.mean(axis=0)
    columns = np.ascontiguousarray((points - mean).T)
    trials = 2 + int(math.log(count))
    tolerance = TOLERANCE * points.var(axis=0).mean()
    best: tuple[Array, Array, float] | None = None
    for own in _draws(1 + (count - 1) * trials):
        run = _settle(columns, _seeds(columns, count, trials, own), tolerance)
        if best is None or (
            run[2] < best[2]
            and len(set(zip(run[1].tolist(), best[1].tolist(), strict=True))) > len(set(run[1].tolist()))
        ):
            best = run
    assert best
    return best[0] + mean, best[1]


@lru_cache(maxsize=16)
def _draws(count: int) -> Array:
    """For each start. Seeding takes longer than fitting a small fleet does."""
    return np.random.RandomState(0).random_sample((STARTS, count))


def distances(points: Array) -> Array:
    return _distances(np.ascontiguousarray(points.T))


def silhouette(apart: Array, labels: Array) -> float:
    """Rousseeuw's, from the distances. A point that is alone in its group counts 0."""
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    sums = np.column_stack([apart[labels == label].sum(axis=0) for label in range(len(sizes))])
    own = np.arange(len(labels)), labels
    within = sums[own] / np.maximum(sizes[labels] - 1, 1)
    means = sums / sizes
    means[own] = np.inf
    between = means.min(axis=1)
    return float(((between - within) / np.maximum(np.maximum(within, between), 1e-300) * (sizes[labels] > 1)).mean())


@helper
def _squares_from(columns: Array, centre: Array, squares: Array) -> None:
    for point in range(len(squares)):
        squares[point] = 0.0
    for axis in range(len(columns)):
        row = columns[axis]
        place = centre[axis]
        for point in range(len(squares)):
            squares[point] += (row[point] - place) * (row[point] - place)


@kernel
def _distances(columns: Array) -> Array:
    apart = np.empty((columns.shape[1], columns.shape[1]))
    for point in range(len(apart)):
        _squares_from(columns, columns[:, point], apart[point, : point + 1])
        for other in range(point + 1):
            apart[point, other] = apart[other, point] = math.sqrt(apart[point, other])
    return apart


@kernel
def _seeds(columns: Array, count: int, trials: int, draws: Array) -> Array:
    """Each next centre is the best of a few points, drawn by their squared distance from the centres so far."""
    size = columns.shape[1]
    chosen = np.empty(count, np.int64)
    nearest = np.empty(size)
    tried = np.empty((trials, size))
    chosen[0] = int(draws[0] * size)
    _squares_from(columns, columns[:, chosen[0]], nearest)
    for number in range(1, count):
        total = nearest.sum()
        best = 0
        least = math.inf
        for trial in range(trials):
            point = 0
            left = draws[1 + (number - 1) * trials + trial] * total - nearest[0]
            while left > 0 and point < size - 1:
                point += 1
                left -= nearest[point]
            _squares_from(columns, columns[:, point], tried[trial])
            for other in range(size):
                tried[trial, other] = min(tried[trial, other], nearest[other])
            if tried[trial].sum() < least:
                chosen[number], best, least = point, trial, tried[trial].sum()
        for other in range(size):
            nearest[other] = tried[best, other]
    centres = np.empty((count, len(columns)))
    for number in range(count):
        for axis in range(len(columns)):
            centres[number, axis] = columns[axis, chosen[number]]
    return centres


@kernel
def _settle(columns: Array, centres: Array, tolerance: float) -> tuple[Array, Array, float]:
    """The centres, the labels and the inertia. A centre that has lost all its points stays where it is."""
    size = columns.shape[1]
    shift = math.inf
    labels = np.zeros(size, np.int64)
    nearest = np.empty(size)
    squares = np.empty(size)
    for rounds in range(MOST_ROUNDS + 1):
        for number in range(len(centres)):
            _squares_from(columns, centres[number], squares)
            for point in range(size):
                if number == 0 or squares[point] < nearest[point]:
                    labels[point] = number
                    nearest[point] = squares[point]
        if shift <= tolerance or rounds == MOST_ROUNDS:
            break
        sums = np.zeros(centres.shape)
        sizes = np.zeros(len(centres))
        shift = 0.0
        for point in range(size):
            sizes[labels[point]] += 1
            for axis in range(len(columns)):
                sums[labels[point], axis] += columns[axis, point]
        for number in range(len(centres)):
            for axis in range(len(columns) if sizes[number] else 0):
                shift += (sums[number, axis] / sizes[number] - centres[number, axis]) ** 2
                centres[number, axis] = sums[number, axis] / sizes[number]
    return centres, labels, nearest.sum()


@kernel
def nearest(points: Array, centres: Array) -> Array:
    """Each point's label. Unlike with a matrix product, no rounding depends on how many are placed together."""
    labels = np.zeros(len(points), np.int64)
    columns = centres.T.copy()
    squares = np.empty(len(centres))
    for point in range(len(points)):
        _squares_from(columns, points[point], squares)
        for number in range(len(centres)):
            if squares[number] < squares[labels[point]]:
                labels[point] = number
    return labels
