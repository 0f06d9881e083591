"""Ridge regression in which each hour of the day has coefficients of its own, and the rest are shared.

Eliminating an hour's own coefficients leaves a small problem in the shared ones, which a reading changes by rank
one. So the exact solution for some 350 coefficients follows each reading at the cost of about 60.

For a reading with the own terms u, the shared terms v and the load y, the sums over readings are:

    A = ridge + Σ u uᵀ    B = Σ u vᵀ    a = Σ u y      for each hour
    C = ridge + Σ v vᵀ    c = Σ v y                    over all hours

The shared coefficients β then solve S β = s, where S = C − Σ Bᵀ A⁻¹ B and s = c − Σ Bᵀ A⁻¹ a, summed over the hours.
An hour's own coefficients are A⁻¹ (a − B β).

In every function, `fit` is a row with FIELDS, and `terms` is a row of TERMS that `design.describe` has filled in.
"""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.forecasting import cholesky

HOURS = 24

# How many terms there are. design.py says what they mean.
OWN = 12
SHARED = 61
USED = 11  # of the shared ones; for any one reading, the others are zero

FIELDS = [
    ("own", "f8", (HOURS, OWN, OWN)),  # A
    ("mixed", "f8", (HOURS, OWN, SHARED)),  # B
    ("own_load", "f8", (HOURS, OWN)),  # a
    ("inverse", "f8", (SHARED, SHARED)),  # S⁻¹
    ("beta", "f8", (SHARED,)),  # β
]

# One reading's terms, and room to work in. This is never stored.
TERMS = np.dtype(
    [
        ("hour", "i8"),
        ("own", "f8", (OWN,)),  # u
        ("shared", "f8", (SHARED,)),  # v
        ("used", "i8", (USED,)),  # the places in v that may not be zero
        # What `predict` works out:
        ("solved", "f8", (OWN,)),  # A⁻¹ u
        ("reduced", "f8", (SHARED,)),  # v − Bᵀ A⁻¹ u: the shared terms, once the own ones are eliminated
        ("gain", "f8", (SHARED,)),  # S⁻¹ times that
        ("own_factor", "f8", (OWN, OWN)),  # Cholesky's factor of A
        # What a fit from scratch works out:
        ("shared_factor", "f8", (SHARED, SHARED)),  # Cholesky's factor of S
        ("shared_sums", "f8", (SHARED, SHARED)),  # C, which `finish` turns into S
        ("shared_load", "f8", (SHARED,)),  # c, which it turns into s
        ("own_beta", "f8", (HOURS, OWN)),  # each hour's own coefficients
    ]
)


@helper
def predict(fit: Row, terms: Row) -> tuple[float, float]:
    """Return the forecast and its leverage: the variance that it has for want of data, in units of the noise's."""
    hour = terms.hour
    solved = terms.solved
    reduced = terms.reduced
    gain = terms.gain

    cholesky.factor(fit.own[hour], terms.own_factor)
    _copy(terms.own, solved)
    cholesky.solve(terms.own_factor, solved)

    _copy(terms.shared, reduced)
    for row in range(OWN):
        _add_multiple(reduced, fit.mixed[hour, row], -solved[row])

    gain[:] = 0.0
    for row in range(SHARED):
        _add_multiple(gain, fit.inverse[row], reduced[row])

    forecast = cholesky.dot(solved, fit.own_load[hour]) + cholesky.dot(reduced, fit.beta)
    leverage = cholesky.dot(solved, terms.own) + cholesky.dot(reduced, gain)
    return forecast, leverage


@helper
def update(fit: Row, terms: Row, load: float, weight: float) -> None:
    """Enter a reading in the fit, or with a negative weight take one out, by Sherman and Morrison's formula."""
    forecast, leverage = predict(fit, terms)
    share = weight / (1 + weight * leverage)
    _add_multiple(fit.beta, terms.gain, share * (load - forecast))
    for row in range(SHARED):
        _add_multiple(fit.inverse[row], terms.gain, -share * terms.gain[row])
    _add_to_hour(fit, terms, load, weight)


@helper
def begin(fit: Row, terms: Row, own_ridge: Array, shared_ridge: Array) -> None:
    """Start a fit from scratch. Then call `gather` for each reading, and then `finish`."""
    fit.own[:] = 0.0
    fit.mixed[:] = 0.0
    fit.own_load[:] = 0.0
    terms.shared_sums[:] = 0.0
    terms.shared_load[:] = 0.0

    for row in range(SHARED):
        terms.shared_sums[row, row] = shared_ridge[row]
    for hour in range(HOURS):
        for row in range(OWN):
            fit.own[hour, row, row] = own_ridge[row]


@helper
def gather(fit: Row, terms: Row, load: float, weight: float) -> None:
    """Add a reading to the sums of a fit from scratch."""
    _add_to_hour(fit, terms, load, weight)
    for row in terms.used:
        weighted = weight * terms.shared[row]
        terms.shared_load[row] += weighted * load
        for column in terms.used:
            terms.shared_sums[row, column] += weighted * terms.shared[column]


@helper
def finish(fit: Row, terms: Row) -> None:
    """Solve a fit from scratch, once all its readings are gathered."""
    # As helpers of their own, these three steps would take minutes to compile.

    # 1. Eliminate each hour: subtract its Bᵀ A⁻¹ B from C, and its Bᵀ A⁻¹ a from c.
    solved = terms.solved
    for hour in range(HOURS):
        cholesky.factor(fit.own[hour], terms.own_factor)
        for column in range(SHARED):
            for row in range(OWN):
                solved[row] = fit.mixed[hour, row, column]
            cholesky.solve(terms.own_factor, solved)
            terms.shared_load[column] -= cholesky.dot(solved, fit.own_load[hour])
            for row in range(OWN):
                _add_multiple(terms.shared_sums[column], fit.mixed[hour, row], -solved[row])

    # 2. Find β and S⁻¹.
    cholesky.factor(terms.shared_sums, terms.shared_factor)
    _copy(terms.shared_load, fit.beta)
    cholesky.solve(terms.shared_factor, fit.beta)
    fit.inverse[:] = 0.0
    for row in range(SHARED):
        fit.inverse[row, row] = 1.0
        cholesky.solve(terms.shared_factor, fit.inverse[row])

    # 3. Find each hour's own coefficients.
    for hour in range(HOURS):
        cholesky.factor(fit.own[hour], terms.own_factor)
        for row in range(OWN):
            terms.own_beta[hour, row] = fit.own_load[hour, row] - cholesky.dot(fit.mixed[hour, row], fit.beta)
        cholesky.solve(terms.own_factor, terms.own_beta[hour])


@helper
def fitted(fit: Row, terms: Row) -> float:
    """Return the forecast alone, which is quicker than `predict`. It is valid only straight after `finish`."""
    total = cholesky.dot(terms.own, terms.own_beta[terms.hour])
    for row in terms.used:
        total += terms.shared[row] * fit.beta[row]
    return total


@helper
def _add_to_hour(fit: Row, terms: Row, load: float, weight: float) -> None:
    """Add a reading to its hour's A, B and a."""
    for row in range(OWN):
        weighted = weight * terms.own[row]
        if weighted == 0:
            continue
        fit.own_load[terms.hour, row] += weighted * load
        _add_multiple(fit.own[terms.hour, row], terms.own, weighted)
        for column in terms.used:
            fit.mixed[terms.hour, row, column] += weighted * terms.shared[column]


@helper
def _add_multiple(target: Array, vector: Array, factor: float) -> None:
    """Do `target += factor * vector`, without a temporary array."""
    for index in range(len(target)):
        target[index] += factor * vector[index]


@helper
def _copy(origin: Array, target: Array) -> None:
    for index in range(len(target)):
        target[index] = origin[index]
