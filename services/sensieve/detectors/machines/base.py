"""The one interface of the detectors that judge a machine's channels together."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel

WINDOW = 8  # rows in a trailing mean
RIDGE = 1e-6  # of a standardised variance, so that a channel which is computed from others does no harm

Arrays = dict[str, Array]


@dataclass(frozen=True)
class Training:
    """Healthy rows in time order, standardised and complete, though perhaps thinned."""

    rows: Array
    means: Array  # of the WINDOW rows up to each
    steps: Array  # from the row before each


@dataclass(frozen=True)
class Tuning:
    contamination: float | None = None
    trees: int | None = None
    samples: int | None = None


class Model(ABC):
    """It is made from plain arrays, which are what is stored. Rows are standardised; NaN marks a missing channel."""

    name: ClassVar[str]
    slow_to_fit: ClassVar[bool] = False
    flags_healthy_rows: ClassVar[bool] = True  # by design, a set share of them
    options: ClassVar[tuple[str, ...]] = ()

    def __init__(self, arrays: Arrays, sensitivity: float) -> None:
        self.arrays = arrays
        self.sensitivity = sensitivity

    @classmethod  # noqa: B027
    def check_installed(cls) -> None:
        """Raises InputError with the install command."""

    @classmethod
    @abstractmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        """The same arguments give the same arrays. It may run in another thread."""

    def start(self, recent: Array) -> Arrays:
        """What it keeps from row to row, given the rows before its first."""
        return {}

    def carry(self, memory: Arrays, factor: Array, shift: Array) -> None:  # noqa: B027
        """Take over what the last model kept, whose standardised values become ours by this factor and shift."""

    @abstractmethod
    def judge(self, rows: Array, memory: Arrays) -> tuple[Array, Array]:
        """Each row's score, and for those of 1 or more, how much each channel contributed."""


class Relations:
    """What a Gaussian expects of some channels, given the others."""

    def __init__(self, precision: Array) -> None:
        self.precision = precision
        self._fillers: dict[bytes, Array] = {}

    def filler(self, missing: Array) -> Array:
        """A matrix that completes a row in which these channels are zero."""
        if (key := missing.tobytes()) not in self._fillers:
            if len(self._fillers) > len(missing) + 16:
                self._fillers.clear()
            matrix = np.eye(len(missing))
            lost = np.flatnonzero(missing)
            known = np.flatnonzero(~missing)
            weights = np.linalg.solve(self.precision[np.ix_(lost, lost)], self.precision[np.ix_(lost, known)])
            matrix[np.ix_(known, lost)] = -weights.T
            self._fillers[key] = matrix
        return self._fillers[key]

    def complete(self, rows: Array) -> Array:
        missing = np.isnan(rows)
        rows = np.nan_to_num(rows)
        for run in alike_runs(missing):
            if missing[run.start].any():
                rows[run] = product(rows[run], self.filler(missing[run.start]))
        return rows

    def residuals(self, rows: Array) -> Array:
        """Of complete rows: each channel less what the others make of it."""
        return np.asarray(product(rows, self.precision) / np.diag(self.precision))


class RowModel(Model):
    """Judges each row by itself. A channel contributes what the score falls by when the others fill in for it."""

    def __init__(self, arrays: Arrays, sensitivity: float) -> None:
        super().__init__(arrays, sensitivity)
        self._relations = Relations(arrays["precision"])

    @abstractmethod
    def score(self, rows: Array) -> Array:
        """Of complete rows; 1 at the limit."""

    def judge(self, rows: Array, memory: Arrays) -> tuple[Array, Array]:
        rows = self._relations.complete(rows)
        scores = self.sensitivity * self.score(rows)
        contributions = np.zeros(rows.shape)
        if len(flagged := np.flatnonzero(scores >= 1)):
            odd = rows[flagged]
            count = rows.shape[1]
            residuals = self._relations.residuals(odd)
            mended = odd[:, None, :] - residuals[:, :, None] * np.eye(count)
            after = self.sensitivity * self.score(mended.reshape(-1, count)).reshape(-1, count)
            falls = np.maximum(1 - after / scores[flagged, None], 0.0)
            # Far outside the training rows a forest's or a kernel's score levels off, so the distance counts too.
            contributions[flagged] = (falls + 0.1) * residuals**2 * np.diag(self._relations.precision)
        return scores, contributions


def precision_of(rows: Array) -> Array:
    return np.linalg.inv(rows.T @ rows / len(rows) + RIDGE * np.eye(rows.shape[1]))


def alike_runs(rows: Array) -> list[slice]:
    """Of consecutive equal rows."""
    cuts = (np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist()
    return [slice(start, stop) for start, stop in zip([0, *cuts], [*cuts, len(rows)], strict=True) if start < stop]


def product(rows: Array, matrix: Array) -> Array:
    """Unlike with BLAS, a row's result does not depend on how many rows come with it."""
    return _product(np.ascontiguousarray(rows), np.ascontiguousarray(matrix))


@kernel
def _product(rows: Array, matrix: Array) -> Array:
    result = np.zeros((rows.shape[0], matrix.shape[1]))
    for row in range(rows.shape[0]):
        for inner in range(matrix.shape[0]):
            for column in range(matrix.shape[1]):
                result[row, column] += rows[row, inner] * matrix[inner, column]
    return result
