"""Finds a period that follows no calendar, from the autocorrelation of recent residuals.

Residuals are averaged into a fixed number of bins. Whenever those are full and show no period, neighbours
are merged, so a cycle of any length is looked for once it has been seen a little over twice.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, on_stack

BINS = 256
LONGEST_LAG = 116  # leaves more than half of the bins to compare
LAGS, EDGES = LONGEST_LAG + 2, BINS + 1
WIDEST_BIN = 64  # readings; after that the search starts over
STEPS_PER_SIGMA = 24.0  # of an int8 bin
LEAST_CORRELATION = 0.6
LEAST_RISE = 0.5  # from the trough before a peak; a slow wander is correlated too, but does not come back
NEARLY_BEST = 0.85  # the shortest lag this close to the best is the period, and the others its multiples

FIELDS = [("bins", "i1", (BINS,)), ("bins_full", "i2"), ("bin_readings", "i2"), ("bin_count", "i2"), ("bin_sum", "f4")]


@helper
def search(sensor: Row, sigmas: float, steps: int) -> float:
    """Add a residual that comes `steps` cadences after the last. Return a period in cadences, or 0."""
    if sensor.bin_readings == 0 or steps > BINS // 8 * sensor.bin_readings:
        sensor.bins_full, sensor.bin_readings, sensor.bin_count, sensor.bin_sum = 0, 1, 0, 0.0
        steps = 1
    for step in range(steps):
        sensor.bin_sum += sigmas if step == steps - 1 else 0.0
        sensor.bin_count += 1
        if sensor.bin_count < sensor.bin_readings:
            continue
        sensor.bins[sensor.bins_full] = round(min(max(sensor.bin_sum / sensor.bin_count * STEPS_PER_SIGMA, -127), 127))
        sensor.bins_full, sensor.bin_count, sensor.bin_sum = sensor.bins_full + 1, 0, 0.0
        if sensor.bins_full == BINS:
            period = _period(sensor.bins) * sensor.bin_readings
            for merged in range(BINS // 2):
                sensor.bins[merged] = (int(sensor.bins[2 * merged]) + int(sensor.bins[2 * merged + 1])) // 2
            sensor.bins_full = BINS // 2
            sensor.bin_readings = 0 if period or sensor.bin_readings == WIDEST_BIN else 2 * sensor.bin_readings
            if sensor.bin_readings == 0:
                return float(period)
    return 0.0


@helper
def _period(bins: Array) -> float:
    centred, correlation = on_stack(BINS, np.int32), on_stack(LAGS, np.float64)
    total = 0
    for value in bins:
        total += int(value)
    for i in range(BINS):
        centred[i] = int(bins[i]) - round(total / BINS)
    squares = on_stack(EDGES, np.float64)
    squares[0] = 0.0
    for i in range(BINS):
        squares[i + 1] = squares[i] + centred[i] * centred[i]
    best, trough = 0.0, 1.0
    for lag in range(LAGS):
        product = np.int32(0)
        later = centred[lag:]
        for i in range(BINS - lag):
            product = np.int32(product + centred[i] * later[i])
        correlation[lag] = product / math.sqrt(max(squares[BINS - lag] * (squares[BINS] - squares[lag]), 1.0))
        trough = min(trough, correlation[lag])
        if correlation[lag] - trough >= LEAST_RISE:
            best = max(best, correlation[lag])
    if best < LEAST_CORRELATION:
        return 0.0

    trough = 1.0
    for lag in range(1, LONGEST_LAG + 1):
        trough = min(trough, correlation[lag])
        peak = correlation[lag - 1] < correlation[lag] >= correlation[lag + 1]
        if peak and correlation[lag] >= NEARLY_BEST * best and correlation[lag] - trough >= LEAST_RISE:
            return _refine(correlation, lag)
    return 0.0


@helper
def _refine(correlation: Array, lag: int) -> float:
    """The peak's top by a parabola, at each multiple in turn: the last divides the error by its number."""
    period, multiple = float(lag), 1
    while period * multiple <= LONGEST_LAG:
        place = round(period * multiple)
        while place < LONGEST_LAG and correlation[place + 1] > correlation[place]:
            place += 1
        while place > 2 and correlation[place - 1] > correlation[place]:
            place -= 1
        before, top, after = correlation[place - 1], correlation[place], correlation[place + 1]
        if abs(place - period * multiple) > 1 + period / 20 or top < after or 2 * top <= before + after:
            break
        period = (place + (after - before) / (2 * (2 * top - before - after))) / multiple
        multiple += 1
    return period
