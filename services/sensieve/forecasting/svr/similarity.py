"""The paper's kernel functions, which say how alike two windows of a series are.

`Kernel` is meant in the paper's sense. The decorator `@kernel` marks a compiled function, as it does everywhere.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel


class Kernel(NamedTuple):
    """The parameters of equation 6, a mix of a polynomial and a wavelet; and the cost that is chosen with them.

    The linear, polynomial, RBF and wavelet kernels are cases of it. A model stores these numbers in this order.
    """

    cost: float  # C: how much an error counts against the model's smoothness
    share: float  # of the polynomial; the wavelet has the rest
    degree: float = 1.0  # of the polynomial
    width: float = 1.0  # of the wavelet: the paper's a
    waves: float = 0.0  # of the wavelet: the paper's k. With 0 the wavelet is the RBF.


@helper
def similarity(parameters: Array, one: Array, other: Array) -> float:
    """Return equation 6 for two windows' inputs. `parameters` holds the numbers of a `Kernel`.

    A polynomial of degree 2 gives (1 × 3 + 2 × 1 + 1)², and the RBF gives 1 for equal inputs and less for others:

    >>> similarity(Kernel(cost=1, share=1, degree=2), [1, 2], [3, 1])
    36.0
    >>> rbf = Kernel(cost=1, share=0, width=2)
    >>> similarity(rbf, [1, 2], [1, 2])
    1.0
    >>> round(similarity(rbf, [1, 2], [3, 2]), 3)
    0.368
    """
    _, share, degree, width, waves = parameters
    dot_plus_one = 1.0
    squared_distance = 0.0
    ripple = 1.0
    for lag in range(len(one)):
        apart = (float(one[lag]) - other[lag]) / width
        dot_plus_one += float(one[lag]) * other[lag]
        squared_distance += apart * apart
        if waves:
            ripple *= math.cos(waves * apart)

    polynomial_part = share * dot_plus_one ** int(degree)
    wavelet_part = (1 - share) * ripple * math.exp(-squared_distance)
    return float(polynomial_part + wavelet_part)


def gram_matrix(parameters: Kernel, inputs: Array) -> Array:
    """Return the similarity of each row of `inputs` to each."""
    return _gram_matrix(np.array(parameters, float), inputs)


@kernel
def _gram_matrix(parameters: Array, inputs: Array) -> Array:
    gram = np.empty((len(inputs), len(inputs)))
    for row in range(len(inputs)):
        for column in range(row + 1):
            value = similarity(parameters, inputs[row], inputs[column])
            gram[row, column] = value
            gram[column, row] = value
    return gram
