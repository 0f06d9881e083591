"""The state transition algorithm, plain and modified: Huang and others (2019), section 2.2.

It minimises a function without its gradient. An *operator* draws some points around the best one so far, and the
search moves to any that is better. The operator's *factor* says how far away it draws them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sensieve.core.arrays import Array

SAMPLES = 20  # the points that an operator draws: the paper's search enforcement, SE

# Of the plain algorithm.
LEAST_ROTATION = 1e-4  # a rotation factor that would fall below this starts again from 1
LESSENING = 2  # what each round divides that factor by

# Of the modified algorithm.
FACTORS = 10.0 ** -np.arange(9)  # those that it chooses from: the paper's Ω
PERIOD = 10  # for how many steps a chosen factor is kept: the paper's Tp
LEAST_AXESION = 0.5  # axesion takes a coordinate for at least this share of the box
VALLEY_MULTIPLES = np.geomspace(0.1, 1000, SAMPLES)  # of a round's whole move, which are tried after it

Objective = Callable[[Array], Array]  # takes a point in each row, and returns the value at each
Operator = Callable[[float], Array]  # takes a factor, and returns a point in each row


def budget(dimensions: int) -> int:
    """Return the number of evaluations that the paper allows a search."""
    return round(5e4 * dimensions * math.log(dimensions))


class Search:
    """A search for the minimum within a box. `best` is the best point so far, and `value` is the objective there.

    The walls of the box reflect, because a coordinate that was clipped to zero could never be scaled away from it.

    >>> def bowl(points):
    ...     return ((points - [0.3, 0.7]) ** 2).sum(axis=1)
    >>> search = Search(bowl, low=np.zeros(2), high=np.ones(2), seed=0)
    >>> search.modified(evaluations=5000).best.round(3).tolist()
    [0.3, 0.7]
    """

    def __init__(self, objective: Objective, low: Array, high: Array, seed: int) -> None:
        self._objective = objective
        self._low = low
        self._high = high
        self._random = np.random.default_rng(seed)
        self.best = low
        self.value = np.inf
        self.evaluations = 0
        self._move_to_best(self._random.uniform(low, high, (SAMPLES, len(low))))

    def plain(self, evaluations: int) -> "Search":
        """Run the plain algorithm, in whole rounds, until it has used so many evaluations."""
        rotation_factor = 1.0
        while self.evaluations < evaluations:
            self._step(self._expansion, 1.0)
            self._step(self._rotation, rotation_factor)
            self._step(self._axesion, 1.0)
            rotation_factor /= LESSENING
            if rotation_factor < LEAST_ROTATION:
                rotation_factor = 1.0
        return self

    def modified(self, evaluations: int, least_gain: float = -np.inf) -> "Search":
        """Run the modified algorithm, in which each operator keeps for a while the factor that does best.

        It ends when it has used so many evaluations, or after a round that gains no more than `least_gain`.
        """
        operators = (self._expansion, self._rotation, partial(self._axesion, least_share=LEAST_AXESION))
        gain = np.inf
        while self.evaluations < evaluations and gain > least_gain:
            value_before = self.value
            point_before = self.best
            for operator in operators:
                factor = self._best_factor(operator)
                for _ in range(PERIOD):
                    self._step(operator, factor)

            # Not in the paper: one translation along the whole round's move, which follows a narrow valley.
            move = self.best - point_before
            self._move_to_best(self.best + VALLEY_MULTIPLES[:, None] * move)
            gain = value_before - self.value
        return self

    def _best_factor(self, operator: Operator) -> float:
        """Try the operator with every factor, and return the one that drew the best point (equation 16)."""
        trials = np.concatenate([operator(factor) for factor in FACTORS])
        best_trial = self._move_to_best(trials)
        factor: float = FACTORS[best_trial // SAMPLES]  # numpy's float64; with Python's, `_rotation` works in float32
        return factor

    def _step(self, operator: Operator, factor: float) -> None:
        """Apply the operator once. After a move, *translation* (equation 13) searches on along its line."""
        before = self.best
        self._move_to_best(operator(factor))
        if self.best is before:
            return
        move = self.best - before
        length = np.sqrt((move**2).sum())
        if length:
            distances = self._random.random((SAMPLES, 1))
            self._move_to_best(self.best + distances * move / length)

    def _move_to_best(self, points: Array) -> int:
        """Move to the best of these points if it is better than the present one. Return its index either way."""
        points = self._reflected(points)
        values = self._objective(points)
        self.evaluations += len(points)
        index = int(values.argmin())
        if values[index] < self.value:
            self.best = points[index]
            self.value = float(values[index])
        return index

    def _reflected(self, points: Array) -> Array:
        """Return the points, with each coordinate that is outside the box reflected into it."""
        outside = (points < self._low) | (points > self._high)
        if not outside.any():
            return points
        width = self._high - self._low
        below_high = np.abs((points - self._low) % (2 * width) - width)
        return np.where(outside, self._high - below_high, points)

    def _rotation(self, factor: float) -> Array:
        """Draw points within a distance of `factor` (equation 12)."""
        dimensions = len(self.best)
        length = np.sqrt((self.best**2).sum()) or 1.0
        direction = (self.best / length).astype(np.float32)
        matrices = self._random.random((SAMPLES, dimensions, dimensions), np.float32)
        turned = np.einsum("sij,j->si", matrices, direction)
        centred = 2 * turned - direction.sum()  # as if the matrices were drawn from -1 to 1, and not from 0 to 1
        return np.asarray(self.best + factor / dimensions * centred)

    def _expansion(self, factor: float) -> Array:
        """Draw points that scale each coordinate at random (equation 14)."""
        noise = self._random.standard_normal((SAMPLES, len(self.best)))
        return np.asarray(self.best * (1 + factor * noise))

    def _axesion(self, factor: float, least_share: float = 0.0) -> Array:
        """Draw points that each scale one coordinate at random (equation 15).

        A coordinate counts as at least `least_share` of the box, or one that is near zero would stay there.
        """
        axes = self._random.integers(len(self.best), size=SAMPLES)
        noise = self._random.standard_normal(SAMPLES)
        sizes = np.maximum(np.abs(self.best), least_share * (self._high - self._low))
        points = np.tile(self.best, (SAMPLES, 1))
        points[np.arange(SAMPLES), axes] += factor * noise * sizes[axes]
        return points
