"""What a machine's channels suggest about each other, if they are taken for one Gaussian.

All of it follows from the *precision* matrix, which is the inverse of their covariance.
"""

from itertools import pairwise

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel

RIDGE = 1e-6  # added to each standardised variance, so that a channel which is computed from others does no harm
SPARE_FILLERS = 16  # the cache of fillers has room for one for each channel, and about so many more


class Relations:
    """What a Gaussian expects of some standardised channels, given the others.

    With a correlation of 0.8, one channel at 2 suggests 1.6 for the other:

    >>> relations = Relations(np.linalg.inv([[1.0, 0.8], [0.8, 1.0]]))
    >>> relations.complete(np.array([[2.0, np.nan]])).round(6).tolist()
    [[2.0, 1.6]]
    >>> relations.residuals(np.array([[2.0, 0.0]])).round(6).tolist()
    [[2.0, -1.6]]
    """

    def __init__(self, precision: Array) -> None:
        self.precision = precision
        self._fillers: dict[bytes, Array] = {}  # by the mask of missing channels

    def complete(self, rows: Array) -> Array:
        """Return a copy of the rows, with each NaN replaced by what the row's other channels suggest."""
        missing = np.isnan(rows)
        rows = np.nan_to_num(rows)
        for run in runs_of_equal_rows(missing):
            missing_in_run = missing[run.start]
            if missing_in_run.any():
                rows[run] = product(rows[run], self.filler(missing_in_run))
        return rows

    def residuals(self, rows: Array) -> Array:
        """Return each channel of these complete rows, less what the others suggest for it."""
        return np.asarray(product(rows, self.precision) / np.diag(self.precision))

    def filler(self, missing: Array) -> Array:
        """Return the matrix by which a row is multiplied to complete it. Its `missing` channels must be 0 in it."""
        key = missing.tobytes()
        if key not in self._fillers:
            if len(self._fillers) > len(missing) + SPARE_FILLERS:
                self._fillers.clear()
            self._fillers[key] = self._solve_filler(missing)
        return self._fillers[key]

    def _solve_filler(self, missing: Array) -> Array:
        lost = np.flatnonzero(missing)
        known = np.flatnonzero(~missing)
        among_lost = self.precision[np.ix_(lost, lost)]
        lost_with_known = self.precision[np.ix_(lost, known)]
        weights = np.linalg.solve(among_lost, lost_with_known)

        matrix = np.eye(len(missing))
        matrix[np.ix_(known, lost)] = -weights.T
        return matrix


def precision_of(rows: Array) -> Array:
    """Return the precision matrix of complete, standardised rows."""
    row_count, channel_count = rows.shape
    covariance = rows.T @ rows / row_count
    return np.linalg.inv(covariance + RIDGE * np.eye(channel_count))


def runs_of_equal_rows(rows: Array) -> list[slice]:
    """Split the rows wherever one differs from the one before.

    >>> runs_of_equal_rows(np.array([[0, 0], [0, 0], [0, 1]]))
    [slice(0, 2, None), slice(2, 3, None)]
    """
    if not len(rows):
        return []
    differs_from_next = (rows[:-1] != rows[1:]).any(axis=1)
    later_starts = np.flatnonzero(differs_from_next) + 1
    edges = [0, *later_starts.tolist(), len(rows)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def product(rows: Array, matrix: Array) -> Array:
    """Return the matrix product. Unlike with BLAS, a row's result does not depend on how many rows come with it."""
    return _product(np.ascontiguousarray(rows), np.ascontiguousarray(matrix))


@kernel
def _product(rows: Array, matrix: Array) -> Array:
    inner_count, column_count = matrix.shape
    result = np.zeros((len(rows), column_count))
    for row in range(len(rows)):
        for inner in range(inner_count):
            for column in range(column_count):
                result[row, column] += rows[row, inner] * matrix[inner, column]
    return result
