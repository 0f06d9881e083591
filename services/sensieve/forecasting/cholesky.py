"""Small symmetric systems, solved in plain loops: LAPACK's results can differ with its number of threads."""

import math

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper

LEAST_PIVOT = 1e-12  # of the diagonal; what rounding leaves of a direction that the data does not have


@helper
def factor(matrix: Array, lower: Array) -> None:
    """Only the lower triangles are read and written."""
    for row in range(len(matrix)):
        for column in range(row + 1):
            rest = matrix[row, column]
            for inner in range(column):
                rest -= lower[row, inner] * lower[column, inner]
            if column < row:
                lower[row, column] = rest / lower[column, column]
            else:
                lower[row, row] = math.sqrt(max(rest, LEAST_PIVOT * abs(matrix[row, row]), 1e-300))


@helper
def solve(lower: Array, vector: Array) -> None:
    """In place."""
    for row in range(len(vector)):
        rest = vector[row]
        for column in range(row):
            rest -= lower[row, column] * vector[column]
        vector[row] = rest / lower[row, row]
    for row in range(len(vector) - 1, -1, -1):
        vector[row] /= lower[row, row]
        for column in range(row):
            vector[column] -= lower[row, column] * vector[row]


@helper
def dot(one: Array, other: Array) -> float:
    total = 0.0
    for index in range(len(one)):
        total += one[index] * other[index]
    return total
