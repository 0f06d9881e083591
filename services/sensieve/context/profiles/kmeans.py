"""Greedy k-means++, Lloyd's iteration and the silhouette, in the steps that scikit-learn takes and is tested against.

Its own take a second to import, and more time on a small fleet than judging all its readings does.

`points` has a row for each point. The kernels mostly take `columns`, its transpose, so that their inner loops run over
the points. No sum depends on a number of threads. A point's *label* is the index of its centre.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel

STARTS = 3  # scikit-learn's `n_init`
MOST_ROUNDS = 300  # its default `max_iter`
TOLERANCE = 1e-4  # its default `tol`: centres that move by this share of the points' variance have converged
TINY = 1e-300  # keeps 0 / 0 out of the silhouette


class Groups(NamedTuple):
    """Points in groups."""

    centres: Array  # a row for each group
    labels: Array  # for each point


class _Attempt(NamedTuple):
    """What one start has led to."""

    centres: Array
    labels: Array
    inertia: float  # the sum of the points' squared distances from their centres


def fit(points: Array, count: int) -> Groups:
    """Return the points in `count` groups, from the best of a few seeded starts."""
    mean = points.mean(axis=0)
    columns = np.ascontiguousarray((points - mean).T)
    tolerance = TOLERANCE * points.var(axis=0).mean()
    trials = 2 + int(math.log(count))  # for each centre but the first, as in scikit-learn

    attempts = []
    for draws in _random_draws(1 + (count - 1) * trials):
        centres = _first_centres(columns, count, trials, draws)
        attempts.append(_Attempt(*_converge(columns, centres, tolerance)))

    best, *others = attempts
    for attempt in others:
        # The same groups under other labels may have a lower inertia by rounding alone.
        if attempt.inertia < best.inertia and not _same_groups(attempt.labels, best.labels):
            best = attempt
    return Groups(best.centres + mean, best.labels)


@kernel
def nearest(points: Array, centres: Array) -> Array:
    """Return each point's label. Unlike with a matrix product, no rounding depends on how many are placed together."""
    labels = np.zeros(len(points), np.int64)
    centre_columns = centres.T.copy()
    squares = np.empty(len(centres))
    for point in range(len(points)):
        _squared_distances(centre_columns, points[point], squares)
        for label in range(len(centres)):
            if squares[label] < squares[labels[point]]:
                labels[point] = label
    return labels


def distances(points: Array) -> Array:
    """Return the distance between every two points, as a square matrix."""
    return _distances(np.ascontiguousarray(points.T))


def silhouette(distances: Array, labels: Array) -> float:
    """Return Rousseeuw's silhouette, which is near 1 for groups that are tight and far apart.

    A point is at a mean distance `a` from the rest of its group, and `b` from the nearest other group.
    The silhouette is the mean of (b - a) / max(a, b), in which a point that is alone in its group counts 0.

    >>> apart = np.array([[0, 1, 4, 4], [1, 0, 4, 4], [4, 4, 0, 1], [4, 4, 1, 0]])
    >>> silhouette(apart, np.array([0, 0, 1, 1]))
    0.75
    """
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    # For each point and group, the sum of the point's distances from that group's members.
    sums = np.column_stack([distances[labels == label].sum(axis=0) for label in range(len(sizes))])
    own_group = (np.arange(len(labels)), labels)
    own_size = sizes[labels]

    within = sums[own_group] / np.maximum(own_size - 1, 1)
    means = sums / sizes
    means[own_group] = np.inf
    between = means.min(axis=1)

    larger = np.maximum(np.maximum(within, between), TINY)
    scores = np.where(own_size > 1, (between - within) / larger, 0.0)
    return float(scores.mean())


@lru_cache(maxsize=16)
def _random_draws(count: int) -> Array:
    """Return `count` numbers from 0 to 1 for each start. Seeding takes longer than fitting a small fleet does."""
    return np.random.RandomState(0).random_sample((STARTS, count))


def _same_groups(labels: Array, other_labels: Array) -> bool:
    """Return whether points that share one of `labels` always share one of `other_labels` too."""
    pairs = set(zip(labels.tolist(), other_labels.tolist(), strict=True))
    return len(pairs) == len(set(labels.tolist()))


@helper
def _squared_distances(columns: Array, centre: Array, squares: Array) -> None:
    """Fill `squares` with the squared distances from `centre` of as many points as it has room for."""
    for point in range(len(squares)):
        squares[point] = 0.0
    for axis in range(len(columns)):
        coordinates = columns[axis]
        origin = centre[axis]
        for point in range(len(squares)):
            difference = coordinates[point] - origin
            squares[point] += difference * difference


@kernel
def _distances(columns: Array) -> Array:
    _, point_count = columns.shape
    matrix = np.empty((point_count, point_count))
    for point in range(point_count):
        _squared_distances(columns, columns[:, point], matrix[point, : point + 1])
        for other in range(point + 1):
            distance = math.sqrt(matrix[point, other])
            matrix[point, other] = distance
            matrix[other, point] = distance
    return matrix


@kernel
def _first_centres(columns: Array, count: int, trials: int, draws: Array) -> Array:
    """Return `count` of the points as centres to start from. This is greedy k-means++.

    The first is any point. Each next one is the best of a few, drawn by their squared distance from the centres so far.
    """
    axis_count, point_count = columns.shape
    chosen = np.empty(count, np.int64)
    squares = np.empty(point_count)  # of each point's distance from the nearest centre so far
    trial_squares = np.empty((trials, point_count))  # the same, if that trial's point were a centre too

    chosen[0] = int(draws[0] * point_count)
    _squared_distances(columns, columns[:, chosen[0]], squares)
    next_draw = 1
    for label in range(1, count):
        total = squares.sum()
        best_trial = 0
        least_inertia = math.inf
        for trial in range(trials):
            point = _point_at(squares, draws[next_draw] * total)
            next_draw += 1
            _squared_distances(columns, columns[:, point], trial_squares[trial])
            for other in range(point_count):
                trial_squares[trial, other] = min(trial_squares[trial, other], squares[other])
            inertia = trial_squares[trial].sum()
            if inertia < least_inertia:
                chosen[label] = point
                best_trial = trial
                least_inertia = inertia
        for other in range(point_count):
            squares[other] = trial_squares[best_trial, other]

    centres = np.empty((count, axis_count))
    for label in range(count):
        for axis in range(axis_count):
            centres[label, axis] = columns[axis, chosen[label]]
    return centres


@helper
def _point_at(weights: Array, target: float) -> int:
    """Return the first point at which the running sum of the weights reaches `target`, or else the last point.

    >>> _point_at([1.0, 5.0, 2.0], 5.5)
    1
    """
    point = 0
    remaining = target - weights[0]
    while remaining > 0 and point < len(weights) - 1:
        point += 1
        remaining -= weights[point]
    return point


@kernel
def _converge(columns: Array, centres: Array, tolerance: float) -> tuple[Array, Array, float]:
    """Move the centres by Lloyd's iteration until they rest. Return them, the labels and the inertia."""
    _, point_count = columns.shape
    labels = np.zeros(point_count, np.int64)
    squares = np.empty(point_count)  # of each point's distance from its centre
    scratch = np.empty(point_count)
    shift = math.inf
    for rounds in range(MOST_ROUNDS + 1):
        _assign_points(columns, centres, labels, squares, scratch)
        if shift <= tolerance or rounds == MOST_ROUNDS:
            break
        shift = _move_centres(columns, centres, labels)
    return centres, labels, squares.sum()


@helper
def _assign_points(columns: Array, centres: Array, labels: Array, squares: Array, scratch: Array) -> None:
    """Set each point's label to that of the nearest centre, and `squares` to its squared distance from there."""
    for label in range(len(centres)):
        _squared_distances(columns, centres[label], scratch)
        for point in range(len(labels)):
            if label == 0 or scratch[point] < squares[point]:
                labels[point] = label
                squares[point] = scratch[point]


@helper
def _move_centres(columns: Array, centres: Array, labels: Array) -> float:
    """Move each centre to the mean of its points, and return the sum of the squared moves."""
    sums = np.zeros(centres.shape)
    sizes = np.zeros(len(centres))
    for point in range(len(labels)):
        sizes[labels[point]] += 1
        for axis in range(len(columns)):
            sums[labels[point], axis] += columns[axis, point]

    shift = 0.0
    for label in range(len(centres)):
        if not sizes[label]:  # a centre that has lost all its points stays where it is
            continue
        for axis in range(len(columns)):
            mean = sums[label, axis] / sizes[label]
            shift += (mean - centres[label, axis]) ** 2
            centres[label, axis] = mean
    return shift
