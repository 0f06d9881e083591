"""Small symmetric systems of equations, solved by Cholesky's method.

These are plain loops because LAPACK's results can differ with its number of threads.

To solve 4x + 2y = 8 and 2x + 5y = 12:

>>> import numpy as np
>>> lower = np.zeros((2, 2))
>>> factor(np.array([[4.0, 2.0], [2.0, 5.0]]), lower)
>>> vector = np.array([8.0, 12.0])
>>> solve(lower, vector)
>>> vector.tolist()
[1.0, 2.0]
"""

import math

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper

LEAST_PIVOT = 1e-12  # as a share of the diagonal: what rounding leaves of a direction that the data does not have
TINY = 1e-300  # keeps a pivot above zero where the diagonal itself is zero


@helper
def factor(matrix: Array, lower: Array) -> None:
    """Set `lower` to the triangular matrix L for which L times its transpose is `matrix`.

    Only the lower triangles are read and written. The two arguments may be the same array.
    """
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= lower[row, inner] * lower[column, inner]
            if column < row:
                lower[row, column] = rest / lower[column, column]
            else:
                pivot = max(rest, LEAST_PIVOT * abs(matrix[row, row]), TINY)
                lower[row, row] = math.sqrt(pivot)


@helper
def solve(lower: Array, vector: Array) -> None:
    """Replace `vector` with the x for which the factored matrix times x is `vector`. `lower` comes from `factor`."""
    # Forward substitution, with L.
    for row in range(len(vector)):
        rest = vector[row]
        for column in range(row):
            rest -= lower[row, column] * vector[column]
        vector[row] = rest / lower[row, row]

    # Back substitution, with its transpose.
    for row in range(len(vector) - 1, -1, -1):
        vector[row] /= lower[row, row]
        for column in range(row):
            vector[column] -= lower[row, column] * vector[row]


@helper
def dot(one: Array, other: Array) -> float:
    """Return the dot product, summed from first to last. `other` may be the longer."""
    total = 0.0
    for index in range(len(one)):
        total += one[index] * other[index]
    return total
