"""The multivariate Gaussians of Hayes and Capretz (2015), equations 5 to 7, one per profile and hour of the week.

The features are the sensor's usual value at that hour, its peers' mean residual, the covariates, and the
reading's departure from that usual value, in the content detector's standard deviations. A reading is judged by
its departure *given* the rest, where the paper uses the joint density: odd weather alone is no anomaly.

A *cell* is one Gaussian. It stores weighted raw moments, which add up, so cells can be merged when profiles are
regrouped.
"""

import math

import numpy as np

from sensieve.config.settings import MAX_COVARIATES
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import EPOCH_HOUR_OF_WEEK, HOUR, HOURS_IN_WEEK, WEEK

# The places in an array of features.
ONE = 0  # always 1, so that a cell's moments include its total weight and the sum of each feature
USUAL = 1  # the sensor's usual value at this hour, relative to what its detector expected
PEER_MEAN = 2  # its peers' mean residual
FIRST_COVARIATE = 3
DEPARTURE = FIRST_COVARIATE + MAX_COVARIATES  # the reading's own residual, which is what a cell predicts
FEATURES = DEPARTURE + 1

# A profile's cells: the hours of the week, then the hours of any day, then all times.
HOURS_IN_DAY = 24
FIRST_HOUR_OF_DAY = HOURS_IN_WEEK
ALL_TIMES = FIRST_HOUR_OF_DAY + HOURS_IN_DAY
CELLS = ALL_TIMES + 1

# A reading belongs to one cell at each of three levels, and `cells_for` gives them in this order.
NARROWEST = 0  # its hour of the week; level 1 is its hour of any day
WIDEST = 2  # all times
LEVELS = 3

CELL = np.dtype(
    [
        ("moments", "f8", (FEATURES, FEATURES)),  # at [j, k] for j <= k: the weighted sum of feature j times feature k
        ("squared_weights", "f8"),  # their sum
        ("time", "i8"),  # up to which it has forgotten
    ]
)

MEMORY = 6 * WEEK
LEAST_REMEMBERED = 500.0  # readings in ALL_TIMES, so that a few slow sensors still gather evidence
BORROWED = 12.0  # candidates' worth of the wider cell in each narrower one; this regularises thin cells
RIDGE = 0.01  # share of a feature's variance added to it, against collinear covariates
ROUNDING = 1e-9  # a variance below this share of the mean square is rounding error
CONSTANT = -1.0  # stands in the place of the ridge of a feature that has no more variance than that
LEAST_SPREAD = 0.05  # of the content detector's standard deviation
HEAVY_TAIL = 4.25  # Student's t passes z = 4 by the share (z² + 1) / 4 per degree of freedom
ENOUGH = 24.0  # candidates' worth of evidence before a profile judges
WILD_SIGMAS = 6.0  # a covariate this far out is more likely broken than true


@helper
def cells_for(label: int, local: int) -> tuple[int, int, int]:
    """Return the three cells of a local time in the profile with this label, from narrow to wide.

    1970 began on a Thursday, 72 hours into the week:

    >>> cells_for(0, 9 * HOUR) == (72 + 9, FIRST_HOUR_OF_DAY + 9, ALL_TIMES)
    True
    """
    hour_of_week = (local // HOUR + EPOCH_HOUR_OF_WEEK) % HOURS_IN_WEEK
    hour_of_day = hour_of_week % HOURS_IN_DAY
    first = label * CELLS
    return first + hour_of_week, first + FIRST_HOUR_OF_DAY + hour_of_day, first + ALL_TIMES


@helper
def evidence(cell: Row) -> float:
    """Return how many candidates of equal weight the cell is worth. This is Kish's effective sample size."""
    weight = cell.moments[ONE, ONE]
    return float(weight * weight / cell.squared_weights) if cell.squared_weights > 0 else 0.0


@helper
def predict(cells: Array, chosen: tuple[int, int, int], features: Array, work: Array) -> tuple[float, float]:
    """Return the mean and standard deviation of the departure, given the other features that are not NaN.

    `chosen` is from `cells_for`, and `work` is scratch space with the shape of a cell's moments.
    """
    # Blend the three cells. Each takes what its evidence earns, and leaves the rest to the wider ones.
    work[:] = 0.0
    remaining = 1.0
    for level in range(LEVELS):
        cell = cells[chosen[level]]
        count = evidence(cell)
        share = remaining if level == WIDEST else remaining * count / (count + BORROWED)
        if count > 0:
            factor = share / cell.moments[ONE, ONE]
            for j in range(FEATURES):
                for k in range(j, FEATURES):
                    work[j, k] += factor * cell.moments[j, k]
        remaining -= share

    # Row ONE now holds the means. Centre the rest into covariances, and put each feature's ridge into column ONE.
    for j in range(USUAL, FEATURES):
        mean_square = work[j, j]
        for k in range(j, FEATURES):
            work[j, k] -= work[ONE, j] * work[ONE, k]
        varies = work[j, j] > ROUNDING * mean_square
        work[j, ONE] = RIDGE * work[j, j] if varies else CONSTANT

    # Condition on one feature at a time.
    given = 0
    leverage = 0.0
    for j in range(USUAL, DEPARTURE):
        ridge = work[j, ONE]
        if math.isnan(features[j]) or ridge < 0:
            continue
        variance = work[j, j] + ridge
        surprise = features[j] - work[ONE, j]
        given += 1
        leverage += surprise * surprise / variance
        for k in range(j + 1, FEATURES):
            slope = work[j, k] / variance
            work[ONE, k] += slope * surprise
            for m in range(k, FEATURES):
                work[k, m] -= slope * work[j, m]

    # A regression's prediction interval: wider for few candidates, and for features far from those seen.
    count = evidence(cells[chosen[NARROWEST]]) + BORROWED
    variance = work[DEPARTURE, DEPARTURE] * (count + 1 + leverage) / (count - 1 - given)
    spread = math.sqrt(max(variance, LEAST_SPREAD**2)) * (1 + HEAVY_TAIL / count)
    return work[ONE, DEPARTURE], spread


@helper
def clip_covariates(cell: Row, features: Array, clipped: Array) -> bool:
    """Copy the features, with wild covariates pulled in to the range that the cell knows. Return whether any was."""
    clipped[:] = features
    if evidence(cell) < ENOUGH:
        return False
    any_wild = False
    for j in range(FIRST_COVARIATE, DEPARTURE):
        mean = cell.moments[ONE, j] / cell.moments[ONE, ONE]
        mean_square = cell.moments[j, j] / cell.moments[ONE, ONE]
        variance = mean_square - mean * mean
        surprise = features[j] - mean
        if variance > ROUNDING * mean_square and surprise**2 > WILD_SIGMAS**2 * variance:
            clipped[j] = mean + math.copysign(WILD_SIGMAS * math.sqrt(variance), surprise)
            any_wild = True
    return any_wild


@helper
def learn(cells: Array, chosen: tuple[int, int, int], features: Array, weight: float, time: int) -> None:
    """Add the features to their three cells. A missing one is taken, in place, as its profile's mean."""
    widest = cells[chosen[WIDEST]]
    remembered = widest.moments[ONE, ONE]
    for j in range(PEER_MEAN, DEPARTURE):
        if math.isnan(features[j]):
            features[j] = widest.moments[ONE, j] / remembered if remembered > 0 else 0.0

    for level in range(LEVELS):
        cell = cells[chosen[level]]
        kept = 1.0  # the share of the cell that is not forgotten
        if cell.squared_weights == 0:
            cell.time = time
        elif time > cell.time:
            kept = math.exp((cell.time - time) / MEMORY)
            if level == WIDEST:
                kept = max(kept, min(1.0, LEAST_REMEMBERED / remembered))
            cell.time = time

        cell.squared_weights = kept * kept * cell.squared_weights + weight * weight
        for j in range(FEATURES):
            for k in range(j, FEATURES):
                cell.moments[j, k] = kept * cell.moments[j, k] + weight * features[j] * features[k]


def regroup(cells: Array, shares: Array) -> Array:
    """Return the cells of new profiles, where `shares[new, old]` of each old profile's members went to the new one."""
    old_cells = cells.reshape(-1, CELLS)
    new_cells = np.zeros((len(shares), CELLS), CELL)

    # Cells are added up as of one time: the latest at which any old profile learned in that cell.
    has_learned = old_cells["squared_weights"] > 0
    new_cells["time"] = np.where(has_learned, old_cells["time"], old_cells["time"].min()).max(axis=0)

    for new, old in zip(*np.nonzero(shares), strict=True):
        share = shares[new, old]
        ages = np.maximum(new_cells["time"][new] - old_cells["time"][old], 0)
        kept = np.array([math.exp(-age / MEMORY) for age in ages.tolist()])
        new_cells["moments"][new] += (share * kept)[:, None, None] * old_cells["moments"][old]
        new_cells["squared_weights"][new] += share * kept**2 * old_cells["squared_weights"][old]
    return new_cells.reshape(-1)
