"""Keeps the regression's fit, and the sums of its past errors, true to the window.

Most readings enter and leave by one update each. At a refresh, all is made anew from the window, and a robust fit's
weights are revised. `sensor` is a row of `regression.STATE`, and `terms` is a row of `least_squares.TERMS` to work in.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.load import design, least_squares, moments, window

TEMPERATURE_EXTREMES = 8  # that are left out of its range; few, since a heat wave is what the cubic is for
LARGEST_ERROR = 1e6  # a larger percentage error is not remembered

BISQUARE = 4.685  # Tukey's, as in MATLAB's robustfit, which the paper uses
REWEIGHTINGS = 2  # at each refresh, starting from the last one's weights
MEDIAN_IN_SIGMAS = 0.6745  # the median size of Gaussian noise

# With few readings for its coefficients, a fit's residuals say little of its errors. Up to here, all weights are 1.
TOO_FEW_TO_REWEIGH = 4 * least_squares.OWN * least_squares.HOURS

# The median residual is sought between these bounds, in the fit's unit of load.
LEAST_MEDIAN = 1e-9
GREATEST_MEDIAN = 100
BISECTIONS = 16


class Model(NamedTuple):
    """A rule's settings for the regression."""

    memory: float  # the window's length in time
    lagged: bool  # the previous load is a term, which makes it the DRM
    robust: bool  # readings are weighted by Tukey's bisquare


class Entry(NamedTuple):
    """What the window keeps of one reading."""

    load: float  # or the forecast, if the load was replaced
    rise: float  # from the previous load; NaN keeps the reading out of the fit
    temperature: float
    weight: float  # in the fit
    error: float  # the percentage error for the adaptive threshold, or NaN


@helper
def enter(sensor: Row, reading: Row, entry: Entry, model: Model, terms: Row) -> None:
    """Move the window on to a reading, and bring the fit up to date."""
    # After a long gap, many readings leave at once. Then the fit is made anew, and not updated for each.
    dropped = 0
    while window.oldest_is_due(sensor, reading, model.memory):
        dropped += 1
        if dropped <= window.REFRESH_READINGS:
            _update(sensor, sensor.first, moments.LEAVE, model, terms)
        window.drop_oldest(sensor)

    place = window.append(sensor, reading, entry.load)
    sensor.rise[place] = entry.rise
    sensor.heat[place] = entry.temperature
    sensor.weight[place] = entry.weight
    sensor.error[place] = entry.error if abs(entry.error) < LARGEST_ERROR else math.nan

    if window.refresh_is_due(sensor) or dropped > window.REFRESH_READINGS:
        _refresh(sensor, reading.local, model, terms)
    else:
        _update(sensor, place, moments.ENTER, model, terms)


@helper
def bisquare(residual: float, noise: float) -> float:
    """Return Tukey's weight for a residual, given the noise's deviation. It is 1 if that is unknown, which is 0.

    >>> [round(bisquare(residual, noise=1.0), 2) for residual in (0.0, 2.0, 5.0)]
    [1.0, 0.67, 0.0]
    """
    if noise == 0:
        return 1.0
    share_of_limit = residual / (BISQUARE * noise)
    return max(1 - share_of_limit**2, 0.0) ** 2


@helper
def _recall(sensor: Row, place: int, model: Model, terms: Row) -> float:
    """Fill in the terms of a reading in the window. Return its scaled load, or NaN if it is of no use to the fit."""
    load = sensor.load[place]
    previous_load = load - sensor.rise[place]
    if math.isnan(previous_load) or window.is_wild(sensor, load):
        return math.nan
    if model.lagged and window.is_wild(sensor, previous_load):
        return math.nan
    design.describe(sensor, sensor.local[place], sensor.heat[place], previous_load, model.lagged, terms)
    return design.scaled_load(sensor, load)


@helper
def _update(sensor: Row, place: int, sign: float, model: Model, terms: Row) -> None:
    """Let the reading at this place enter the fit and the sums of errors, or leave them."""
    load = _recall(sensor, place, model, terms)
    if not math.isnan(load):
        least_squares.update(sensor, terms, load, sign * sensor.weight[place])
    _add_error(sensor, place, sign)


@helper
def _add_error(sensor: Row, place: int, sign: float) -> None:
    """Let the percentage error at this place enter the sums of errors, or leave them. A wild load's is in none."""
    error = float(sensor.error[place])
    if not math.isnan(error) and not window.is_wild(sensor, sensor.load[place]):
        moments.add(sensor.errors, error, sign)


@helper
def _refresh(sensor: Row, now: int, model: Model, terms: Row) -> None:
    """Find the ranges of the loads and the temperatures again, and fit the window from scratch."""
    window.refresh_range(sensor)
    low, high = window.trimmed_range(sensor, sensor.heat, TEMPERATURE_EXTREMES)
    sensor.heat_centre = (low + high) / 2
    sensor.heat_reach = (high - low) / 2
    sensor.trend_origin = now

    fits = 1 + REWEIGHTINGS if model.robust else 1
    for number in range(fits):
        if number > 0:
            _reweigh(sensor, model, terms)
        _fit_from_scratch(sensor, model, terms)


@helper
def _fit_from_scratch(sensor: Row, model: Model, terms: Row) -> None:
    least_squares.begin(sensor, terms, design.OWN_RIDGE, design.SHARED_RIDGE)
    sensor.errors[:] = 0.0
    for index in range(sensor.size):
        place = window.place_of(sensor, index)
        load = _recall(sensor, place, model, terms)
        if not math.isnan(load):
            if not model.robust:  # the state may have been stored under a rule that was
                sensor.weight[place] = 1.0
            least_squares.gather(sensor, terms, load, float(sensor.weight[place]))
        _add_error(sensor, place, moments.ENTER)
    least_squares.finish(sensor, terms)


@helper
def _reweigh(sensor: Row, model: Model, terms: Row) -> None:
    """Weigh each reading by its residual in the fit just made: one step of iteratively reweighted least squares."""
    unit = design.load_unit(sensor)
    residuals = np.full(sensor.size, math.nan)
    for index in range(sensor.size):
        load = _recall(sensor, window.place_of(sensor, index), model, terms)
        if not math.isnan(load):
            residuals[index] = abs(load - least_squares.fitted(sensor, terms)) * unit

    if sensor.size > TOO_FEW_TO_REWEIGH:
        sensor.noise = _median(residuals, LEAST_MEDIAN * unit, GREATEST_MEDIAN * unit) / MEDIAN_IN_SIGMAS
    else:
        sensor.noise = 0.0

    for index in range(sensor.size):
        if not math.isnan(residuals[index]):
            sensor.weight[window.place_of(sensor, index)] = bisquare(residuals[index], sensor.noise)


@helper
def _median(values: Array, low: float, high: float) -> float:
    """Return about the median of the values that are not NaN, by bisection between two positive bounds.

    >>> round(_median([1.0, 2.0, math.nan, 50.0], low=0.001, high=1000.0), 2)
    2.0
    """
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        below = 0
        above = 0
        for value in values:
            if value < middle:
                below += 1
            if value >= middle:
                above += 1
        if below < above:
            low = middle
        else:
            high = middle
    return high
