"""Ridge regression in which each hour of the day has coefficients of its own, and the rest are shared.

Eliminating an hour's own coefficients leaves a small problem in the shared ones, which a reading changes by rank
one. So the exact solution for some 350 coefficients follows each reading at the cost of about 60.
"""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.forecasting import cholesky

OWN = 12
SHARED = 61

FIELDS = [
    ("own", "f8", (24, OWN, OWN)),  # each hour's sums of products: own by own, own by shared, own by load
    ("mixed", "f8", (24, OWN, SHARED)),
    ("own_load", "f8", (24, OWN)),
    ("inverse", "f8", (SHARED, SHARED)),  # of the shared problem's matrix, and its solution
    ("beta", "f8", (SHARED,)),
]

# One reading's terms, and room to work in.
TERMS = np.dtype(
    [
        ("hour", "i8"),
        ("own", "f8", (OWN,)),
        ("shared", "f8", (SHARED,)),
        ("used", "i8", (11,)),  # the shared terms that are not zero
        ("solved", "f8", (OWN,)),
        ("left", "f8", (SHARED,)),
        ("gain", "f8", (SHARED,)),
        ("own_factor", "f8", (OWN, OWN)),
        ("factor", "f8", (SHARED, SHARED)),
        ("sums", "f8", (SHARED, SHARED)),
        ("shared_load", "f8", (SHARED,)),
        ("own_beta", "f8", (24, OWN)),
    ]
)


@helper
def predict(fit: Row, terms: Row) -> tuple[float, float]:
    """The forecast, and its leverage: the variance that it has for want of data, in units of the noise's."""
    hour = terms.hour
    solved = terms.solved
    left = terms.left
    gain = terms.gain
    cholesky.factor(fit.own[hour], terms.own_factor)
    _copy(terms.own, solved)
    cholesky.solve(terms.own_factor, solved)
    _copy(terms.shared, left)
    for row in range(OWN):
        _add(left, fit.mixed[hour, row], -solved[row])
    gain[:] = 0.0
    for row in range(SHARED):
        _add(gain, fit.inverse[row], left[row])
    return cholesky.dot(solved, fit.own_load[hour]) + cholesky.dot(left, fit.beta), cholesky.dot(
        solved, terms.own
    ) + cholesky.dot(left, gain)


@helper
def update(fit: Row, terms: Row, load: float, weight: float) -> None:
    """Enter a reading, or with a negative weight take one out (Sherman and Morrison)."""
    forecast, leverage = predict(fit, terms)
    share = weight / (1 + weight * leverage)
    _add(fit.beta, terms.gain, share * (load - forecast))
    for row in range(SHARED):
        _add(fit.inverse[row], terms.gain, -share * terms.gain[row])
    _sum_own(fit, terms, load, weight)


@helper
def begin(fit: Row, terms: Row, own_ridge: Array, shared_ridge: Array) -> None:
    """A fit from scratch: `begin`, `gather` for each reading, then `finish`."""
    fit.own[:] = 0.0
    fit.mixed[:] = 0.0
    fit.own_load[:] = 0.0
    terms.sums[:] = 0.0
    terms.shared_load[:] = 0.0
    for row in range(SHARED):
        terms.sums[row, row] = shared_ridge[row]
    for hour in range(24):
        for row in range(OWN):
            fit.own[hour, row, row] = own_ridge[row]


@helper
def gather(fit: Row, terms: Row, load: float, weight: float) -> None:
    _sum_own(fit, terms, load, weight)
    for row in terms.used:
        weighted = weight * terms.shared[row]
        terms.shared_load[row] += weighted * load
        for column in terms.used:
            terms.sums[row, column] += weighted * terms.shared[column]


@helper
def finish(fit: Row, terms: Row) -> None:
    solved = terms.solved
    for hour in range(24):
        cholesky.factor(fit.own[hour], terms.own_factor)
        for column in range(SHARED):
            for row in range(OWN):
                solved[row] = fit.mixed[hour, row, column]
            cholesky.solve(terms.own_factor, solved)
            terms.shared_load[column] -= cholesky.dot(solved, fit.own_load[hour])
            for row in range(OWN):
                _add(terms.sums[column], fit.mixed[hour, row], -solved[row])
    cholesky.factor(terms.sums, terms.factor)
    _copy(terms.shared_load, fit.beta)
    cholesky.solve(terms.factor, fit.beta)
    fit.inverse[:] = 0.0
    for row in range(SHARED):
        fit.inverse[row, row] = 1.0
        cholesky.solve(terms.factor, fit.inverse[row])
    for hour in range(24):
        cholesky.factor(fit.own[hour], terms.own_factor)
        for row in range(OWN):
            terms.own_beta[hour, row] = fit.own_load[hour, row] - cholesky.dot(fit.mixed[hour, row], fit.beta)
        cholesky.solve(terms.own_factor, terms.own_beta[hour])


@helper
def fitted(fit: Row, terms: Row) -> float:
    """The forecast alone, which is quicker; only straight after `finish`."""
    total = cholesky.dot(terms.own, terms.own_beta[terms.hour])
    for row in terms.used:
        total += terms.shared[row] * fit.beta[row]
    return total


@helper
def _sum_own(fit: Row, terms: Row, load: float, weight: float) -> None:
    for row in range(OWN):
        weighted = weight * terms.own[row]
        if weighted:
            fit.own_load[terms.hour, row] += weighted * load
            _add(fit.own[terms.hour, row], terms.own, weighted)
            for column in terms.used:
                fit.mixed[terms.hour, row, column] += weighted * terms.shared[column]


@helper
def _add(target: Array, source: Array, factor: float) -> None:
    for index in range(len(target)):
        target[index] += factor * source[index]


@helper
def _copy(source: Array, target: Array) -> None:
    for index in range(len(target)):
        target[index] = source[index]
