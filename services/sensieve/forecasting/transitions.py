"""The state transition algorithm, plain and modified: Huang and others (2019), section 2.2."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from sensieve.core.arrays import Array

SAMPLES = 20  # the search enforcement, SE
PERIOD = 10  # Tp: how long a chosen factor is kept
FACTORS = 10.0 ** -np.arange(9)  # Ω
LEAST_ROTATION, LESSENING = 1e-4, 2  # of the plain algorithm

Objective = Callable[[Array], Array]  # of a point in each row
Operator = Callable[[float], Array]


def budget(dimensions: int) -> int:
    """The paper's number of evaluations."""
    return round(5e4 * dimensions * math.log(dimensions))


class Search:
    """Minimises within a box. Its walls reflect: a coordinate that was clipped to zero could never be scaled away."""

    def __init__(self, objective: Objective, low: Array, high: Array, seed: int) -> None:
        self._objective = objective
        self._low = low
        self._high = high
        self._random = np.random.default_rng(seed)
        self.best = low
        self.value = np.inf
        self.evaluations = 0
        self._try(self._random.uniform(low, high, (SAMPLES, len(low))))

    def modified(self, evaluations: int, least_gain: float = -np.inf) -> "Search":
        """Each operator keeps for a while the factor that does best. A round with too small a gain ends the search."""
        gain = np.inf
        while self.evaluations < evaluations and gain > least_gain:
            before = self.value
            origin = self.best
            for operator in self._expansion, self._rotation, partial(self._axesion, least=0.5):
                trials = np.concatenate([operator(factor) for factor in FACTORS])  # equation 16
                factor = FACTORS[self._try(trials) // SAMPLES]
                for _ in range(PERIOD):
                    self._step(operator, factor)
            # Not in the paper: one translation along the whole round's move, which follows a narrow valley.
            self._try(self.best + np.geomspace(0.1, 1000, SAMPLES)[:, None] * (self.best - origin))
            gain = before - self.value
        return self

    def plain(self, evaluations: int) -> "Search":
        rotation = 1.0
        while self.evaluations < evaluations:
            self._step(self._expansion, 1.0)
            self._step(self._rotation, rotation)
            self._step(self._axesion, 1.0)
            rotation = rotation / LESSENING if rotation / LESSENING >= LEAST_ROTATION else 1.0
        return self

    def _step(self, operator: Operator, factor: float) -> None:
        """After a move, translation (equation 13) searches on along its line."""
        before = self.best
        self._try(operator(factor))
        if self.best is not before and (length := np.sqrt(((self.best - before) ** 2).sum())):
            self._try(self.best + self._random.random((SAMPLES, 1)) * (self.best - before) / length)

    def _try(self, points: Array) -> int:
        """Move to the best of these if it is better, and return its index."""
        outside = (points < self._low) | (points > self._high)
        if outside.any():
            width = self._high - self._low
            points = np.where(outside, self._high - np.abs((points - self._low) % (2 * width) - width), points)
        values = self._objective(points)
        self.evaluations += len(points)
        if values[index := int(values.argmin())] < self.value:
            self.best = points[index]
            self.value = float(values[index])
        return index

    def _rotation(self, factor: float) -> Array:
        """Equation 12."""
        size = len(self.best)
        direction = (self.best / (np.sqrt((self.best**2).sum()) or 1.0)).astype(np.float32)
        turned = np.einsum("sij,j->si", self._random.random((SAMPLES, size, size), np.float32), direction)
        return np.asarray(self.best + factor / size * (2 * turned - direction.sum()))

    def _expansion(self, factor: float) -> Array:
        """Equation 14."""
        return np.asarray(self.best * (1 + factor * self._random.standard_normal((SAMPLES, len(self.best)))))

    def _axesion(self, factor: float, least: float = 0.0) -> Array:
        """Equation 15. A coordinate counts as at least this share of the box, or one near zero would stay there."""
        points = np.tile(self.best, (SAMPLES, 1))
        axes = self._random.integers(len(self.best), size=SAMPLES)
        sizes = np.maximum(np.abs(self.best), least * (self._high - self._low))[axes]
        points[np.arange(SAMPLES), axes] += factor * self._random.standard_normal(SAMPLES) * sizes
        return points
