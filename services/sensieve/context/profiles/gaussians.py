"""The multivariate Gaussians of Hayes and Capretz (2015), equations 5 to 7, one per profile and hour of the week.

The features are the sensor's usual value at that hour, its peers' mean residual, the covariates, and the
reading's departure from that usual value, in the content detector's standard deviations. A reading is judged by
its departure *given* the rest, where the paper uses the joint density: odd weather alone is no anomaly.

A cell stores weighted raw moments, which add up, so cells can be merged when profiles are regrouped.
"""

import math

import numpy as np

from sensieve.config.settings import MAX_COVARIATES
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import EPOCH_HOUR_OF_WEEK, HOUR, HOURS_IN_WEEK, WEEK

ONE, USUAL, PEERS, FIRST_COVARIATE = range(4)
DEPARTURE = FIRST_COVARIATE + MAX_COVARIATES
FEATURES = DEPARTURE + 1

# A profile's cells: the hours of the week, then the hours of any day, then all times.
FIRST_HOUR_OF_DAY = HOURS_IN_WEEK
ALL_TIMES = FIRST_HOUR_OF_DAY + 24
CELLS = ALL_TIMES + 1
CELL = np.dtype([("moments", "f8", (FEATURES, FEATURES)), ("squared_weights", "f8"), ("time", "i8")])

MEMORY = 6 * WEEK
LEAST_REMEMBERED = 500.0  # readings in ALL_TIMES, so that a few slow sensors still gather evidence
BORROWED = 12.0  # candidates' worth of the wider cell in each narrower one; this regularises thin cells
RIDGE = 0.01  # share of a feature's variance added to it, against collinear covariates
ROUNDING = 1e-9  # a variance below this share of the mean square is rounding error
LEAST_SPREAD = 0.05  # of the content detector's standard deviation
HEAVY_TAIL = 4.25  # Student's t passes z = 4 by the share (z² + 1) / 4 per degree of freedom
ENOUGH = 24.0  # candidates' worth of evidence before a profile judges
WILD_SIGMAS = 6.0  # a covariate this far out is more likely broken than true


@helper
def cells_for(profile: int, local: int) -> tuple[int, int, int]:
    """The three cells of a local time, from narrow to wide."""
    hour = (local // HOUR + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK
    first = profile * CELLS
    return first + hour, first + FIRST_HOUR_OF_DAY + hour % 24, first + ALL_TIMES


@helper
def evidence(cell: Row) -> float:
    """Kish's effective sample size."""
    weight = cell.moments[ONE, ONE]
    return float(weight * weight / cell.squared_weights) if cell.squared_weights > 0 else 0.0


@helper
def predict(cells: Array, chosen: tuple[int, int, int], x: Array, work: Array) -> tuple[float, float]:
    """The mean and standard deviation of the departure, given the other features of `x` that are not NaN."""
    work[:] = 0.0
    share = 1.0
    for level in range(3):
        cell = cells[chosen[level]]
        count = evidence(cell)
        own = share if level == 2 else share * count / (count + BORROWED)
        if count > 0:
            factor = own / cell.moments[ONE, ONE]
            for j in range(FEATURES):
                for k in range(j, FEATURES):
                    work[j, k] += factor * cell.moments[j, k]
        share -= own

    # Row ONE now holds the means. Centre the rest, and condition on one feature at a time.
    for j in range(USUAL, FEATURES):
        square = work[j, j]
        for k in range(j, FEATURES):
            work[j, k] -= work[ONE, j] * work[ONE, k]
        work[j, ONE] = RIDGE * work[j, j] if work[j, j] > ROUNDING * square else -1.0
    given = 0
    leverage = 0.0
    for j in range(USUAL, DEPARTURE):
        if math.isnan(x[j]) or work[j, ONE] < 0:
            continue
        variance = work[j, j] + work[j, ONE]
        surprise = x[j] - work[ONE, j]
        given += 1
        leverage += surprise * surprise / variance
        for k in range(j + 1, FEATURES):
            slope = work[j, k] / variance
            work[ONE, k] += slope * surprise
            for m in range(k, FEATURES):
                work[k, m] -= slope * work[j, m]

    # A regression's prediction interval: wider for few candidates, and for features far from those seen.
    count = evidence(cells[chosen[0]]) + BORROWED
    variance = work[DEPARTURE, DEPARTURE] * (count + 1 + leverage) / (count - 1 - given)
    return work[ONE, DEPARTURE], math.sqrt(max(variance, LEAST_SPREAD**2)) * (1 + HEAVY_TAIL / count)


@helper
def tame(cell: Row, x: Array, tamed: Array) -> bool:
    """Copy `x` with wild covariates pulled in to the range that the cell knows. True if there was one."""
    tamed[:] = x
    if evidence(cell) < ENOUGH:
        return False
    wild = False
    for j in range(FIRST_COVARIATE, DEPARTURE):
        mean = cell.moments[ONE, j] / cell.moments[ONE, ONE]
        square = cell.moments[j, j] / cell.moments[ONE, ONE]
        variance = square - mean * mean
        if variance > ROUNDING * square and (x[j] - mean) ** 2 > WILD_SIGMAS**2 * variance:
            tamed[j] = mean + math.copysign(WILD_SIGMAS * math.sqrt(variance), x[j] - mean)
            wild = True
    return wild


@helper
def learn(cells: Array, chosen: tuple[int, int, int], x: Array, weight: float, time: int) -> None:
    """Add `x` to its three cells. A missing covariate is taken, in place, as its profile's mean."""
    widest = cells[chosen[2]]
    remembered = widest.moments[ONE, ONE]
    for j in range(PEERS, DEPARTURE):
        if math.isnan(x[j]):
            x[j] = widest.moments[ONE, j] / remembered if remembered > 0 else 0.0
    for level in range(3):
        cell = cells[chosen[level]]
        kept = 1.0
        if cell.squared_weights == 0:
            cell.time = time
        elif time > cell.time:
            kept = math.exp((cell.time - time) / MEMORY)
            if level == 2:
                kept = max(kept, min(1.0, LEAST_REMEMBERED / remembered))
            cell.time = time
        cell.squared_weights = kept * kept * cell.squared_weights + weight * weight
        for j in range(FEATURES):
            for k in range(j, FEATURES):
                cell.moments[j, k] = kept * cell.moments[j, k] + weight * x[j] * x[k]


def regroup(cells: Array, shares: Array) -> Array:
    """The cells of new profiles, where `shares[new, old]` of each old profile's members went to the new one."""
    old = cells.reshape(-1, CELLS)
    new = np.zeros((len(shares), CELLS), CELL)
    new["time"] = np.where(old["squared_weights"] > 0, old["time"], old["time"].min()).max(axis=0)
    for target, source in zip(*np.nonzero(shares), strict=True):
        ages = np.maximum(new["time"][target] - old["time"][source], 0)
        kept = np.array([math.exp(-age / MEMORY) for age in ages.tolist()])
        new["moments"][target] += (shares[target, source] * kept)[:, None, None] * old["moments"][source]
        new["squared_weights"][target] += shares[target, source] * kept**2 * old["squared_weights"][source]
    return new.reshape(-1)
