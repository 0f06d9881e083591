"""The Vanilla model and the DRM: trend + month + weekday × hour + (T, T², T³) × (month + hour), and the last load.

Each kind of dummy also has a common term, and a slight ridge pulls the dummies towards it. With two years of data
that changes nothing; with less it gives a month or an hour that has not been seen a sensible forecast.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import DAY, HOUR
from sensieve.detectors import weather
from sensieve.detectors.base import least_scale, steps_since
from sensieve.detectors.load import least_squares, thresholds, window
from sensieve.detectors.load.thresholds import Threshold

CAPACITY = 732 * 24
YEAR = 365 * DAY

# Shared terms. A month has a constant and three powers of the temperature.
CONSTANT = 0
TREND = 1
LAG = 2
HEAT = 3
WEEKDAY = 6
MONTH = 13
# An hour's own: a constant, seven weekdays, three powers, and a slope for readings within the hour.
OWN_WEEKDAY = 1
OWN_HEAT = 8
OWN_SLOPE = 11
# In readings' worth of evidence that the coefficient is zero.
SHARED_RIDGE = np.array([1e-4, 0.1, 1e-3, 0.3, 1.0, 3.0, *[0.1] * 7, *[0.3, 0.3, 1.0, 3.0] * 12])
OWN_RIDGE = np.array([0.03, *[0.1] * 7, 1.0, 3.0, 3.0, 0.3])

LONGEST_BRIDGE = 48  # missing readings that are forecast one by one
HEAT_EXTREMES = 8  # few, since a heat wave is what the cubic is for
FEWEST_ERRORS = 20
ERROR_SIGMAS = 8.0  # a larger error counts as this large in the threshold's mean and deviation
BISQUARE = 4.685  # Tukey's, as in MATLAB's robustfit, which the paper uses
REWEIGHTINGS = 2  # at each refresh, starting from the last one's weights

STATE = np.dtype(
    [
        *window.fields(CAPACITY),
        *least_squares.FIELDS,
        *weather.FIELDS,
        ("rise", "f4", (CAPACITY,)),  # from the load before; NaN if either was replaced, which keeps it out of the fit
        ("heat", "f4", (CAPACITY,)),
        ("weight", "f4", (CAPACITY,)),
        ("error", "f4", (CAPACITY,)),  # the percentage error when it came, or NaN
        ("errors", "f8", (3,)),  # their count, sum and squares
        ("heat_centre", "f8"),
        ("heat_reach", "f8"),
        ("trend_origin", "i8"),
        ("noise", "f8"),  # a robust deviation of the residuals
        ("last", "f8"),  # the last load, or its replacement
        ("last_time", "i8"),
        ("last_cadence", "f8"),
        ("last_is_real", "?"),
    ]
)


class Model(NamedTuple):
    memory: float
    lagged: bool
    robust: bool


@kernel
def score(
    states: Array, slots: Array, readings: Array, chosen: Array, threshold: Threshold, model: Model, work: Array
) -> None:
    """`work` is a zeroed row of TERMS."""
    terms = work[0]
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        heat = weather.estimate(sensor, reading.time, reading.local, reading.covariate)
        forecast, widening, steps = _forecast(sensor, reading, heat, model, terms)
        count = sensor.errors[0]
        mean = sensor.errors[1] / max(count, 1.0)
        deviation = math.sqrt(max(sensor.errors[2] - sensor.errors[1] * mean, 0.0) / max(count - 1, 1.0))
        floor = window.floor(sensor)
        if count < FEWEST_ERRORS:
            mean = 0.0
            deviation = max(deviation, sensor.reach / 2 / max(abs(forecast), floor))
        if reading.warm:
            reading.expected = forecast
            thresholds.judge_share(reading, threshold, floor, mean, deviation * widening)
        if reading.probe:
            continue

        weather.note(sensor, reading)
        replaced = thresholds.is_replaced(sensor, reading, threshold)
        follows = steps == 1 and sensor.last_is_real
        rise = reading.value - sensor.last if follows else math.nan if model.lagged else 0.0
        if not reading.frozen and window.takes(sensor, reading):
            load, rise = (forecast, math.nan) if replaced else (reading.value, rise)
            error = thresholds.percentage_error(reading.value, forecast, floor) / widening
            limit = ERROR_SIGMAS * deviation
            error = min(max(error, mean - limit), mean + limit) if limit else error
            weight = _bisquare(sensor, (reading.value - forecast) / widening) if model.robust else 1.0
            _enter(sensor, reading, load, rise, heat, weight, error if widening < 2 else math.nan, model, terms)
        sensor.last_cadence = reading.cadence
        sensor.last_is_real = not (replaced or window.is_wild(sensor, reading.value))
        sensor.last = reading.value if sensor.last_is_real else forecast
        sensor.last_time = reading.time


@helper
def _forecast(sensor: Row, reading: Row, heat: float, model: Model, terms: Row) -> tuple[float, float, int]:
    """The forecast; by how much missing values and scant data widen its error; and the steps since the last load."""
    if sensor.size == 0:
        return reading.value, math.inf, 0
    steps, step = steps_since(sensor.last_time, sensor.last_cadence, reading.time, LONGEST_BRIDGE + 1)
    load = sensor.last
    variance = 0.0
    leverage = 0.0
    for back in range(steps - 1 if model.lagged else 0, -1, -1):
        earlier = int(back * step)
        then = weather.estimate(sensor, reading.time - earlier, reading.local - earlier, math.nan) if back else heat
        _describe(sensor, reading.local - earlier, then, load, model, terms)
        forecast, leverage = least_squares.predict(sensor, terms)
        load = sensor.centre + _unit(sensor) * min(max(forecast, -window.WILD_RANGES * 2), window.WILD_RANGES * 2)
        variance = 1 + variance * min(sensor.beta[LAG] ** 2, 1.0)
    guessed = math.isnan(reading.covariate) and not math.isnan(heat)
    return load, math.sqrt(variance * (1 + guessed) + max(leverage, 0.0)), steps


@helper
def _unit(sensor: Row) -> float:
    return float(max(sensor.reach, least_scale(sensor.centre)))


@helper
def _describe(sensor: Row, local: int, heat: float, lag: float, model: Model, terms: Row) -> None:
    """Fill in the terms. A cubic must not be followed far beyond the temperatures that it has seen."""
    own = terms.own
    shared = terms.shared
    used = terms.used
    for row in used:
        shared[row] = 0.0
    own[:] = 0.0
    weekday = local // DAY % 7
    month = MONTH + 4 * month_of(local)
    warmth = (heat - sensor.heat_centre) / sensor.heat_reach
    warmth = 2 * min(max(warmth, -1.25), 1.25) if sensor.heat_reach > 0 and not math.isnan(warmth) else 0.0
    terms.hour = local // HOUR % 24
    own[OWN_SLOPE] = local % HOUR / HOUR
    own[CONSTANT] = own[OWN_WEEKDAY + weekday] = shared[CONSTANT] = shared[WEEKDAY + weekday] = shared[month] = 1.0
    shared[TREND] = min(max((local - sensor.trend_origin) / YEAR, -100.0), 1.0)
    shared[LAG] = (lag - sensor.centre) / _unit(sensor) if model.lagged else 0.0
    power = 1.0
    for degree in range(3):
        power *= warmth
        own[OWN_HEAT + degree] = shared[HEAT + degree] = shared[month + 1 + degree] = power
    for index in range(len(used)):
        used[index] = (
            index if index < WEEKDAY else WEEKDAY + weekday if index == WEEKDAY else month + index - WEEKDAY - 1
        )


@helper
def month_of(local: int) -> int:
    """From 0 for January. The calendar repeats every 400 years, which are counted here from a 1 March."""
    day = (local // DAY + 719_468) % 146_097
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    return ((5 * (day - 365 * year - year // 4 + year // 100) + 2) // 153 + 2) % 12


@helper
def _recall(sensor: Row, row: int, model: Model, terms: Row) -> float:
    """Fill in the terms of a reading in the window. Return its load in the fit's units, or NaN if it is of no use."""
    load = sensor.load[row]
    lag = sensor.load[row] - sensor.rise[row]
    if math.isnan(lag) or window.is_wild(sensor, load) or (model.lagged and window.is_wild(sensor, lag)):
        return math.nan
    _describe(sensor, sensor.local[row], sensor.heat[row], lag, model, terms)
    return float((load - sensor.centre) / _unit(sensor))


@helper
def _enter(
    sensor: Row,
    reading: Row,
    load: float,
    rise: float,
    heat: float,
    weight: float,
    error: float,
    model: Model,
    terms: Row,
) -> None:
    dropped = 0
    while window.oldest_is_due(sensor, reading, model.memory):
        dropped += 1
        if dropped <= window.REFRESH_READINGS:
            _count(sensor, sensor.first, -1.0, model, terms)
        window.drop_oldest(sensor)
    row = window.append(sensor, reading, load)
    sensor.rise[row] = rise
    sensor.heat[row] = heat
    sensor.weight[row] = weight
    sensor.error[row] = error if abs(error) < 1e6 else math.nan
    if sensor.until_refresh > 0 and dropped <= window.REFRESH_READINGS:
        _count(sensor, row, 1.0, model, terms)
    else:
        _refresh(sensor, reading.local, model, terms)


@helper
def _count(sensor: Row, row: int, sign: float, model: Model, terms: Row) -> None:
    load = _recall(sensor, row, model, terms)
    if not math.isnan(load):
        least_squares.update(sensor, terms, load, sign * sensor.weight[row])
    _count_error(sensor, row, sign)


@helper
def _count_error(sensor: Row, row: int, sign: float) -> None:
    error = float(sensor.error[row])
    if not math.isnan(error) and not window.is_wild(sensor, sensor.load[row]):
        sensor.errors[0] += sign
        sensor.errors[1] += sign * error
        sensor.errors[2] += sign * error * error


@helper
def _refresh(sensor: Row, now: int, model: Model, terms: Row) -> None:
    window.refresh_range(sensor)
    low, high = window.tame_range(sensor, sensor.heat, HEAT_EXTREMES)
    sensor.heat_centre = (low + high) / 2
    sensor.heat_reach = (high - low) / 2
    sensor.trend_origin = now
    for round_ in range(1 + REWEIGHTINGS * model.robust):
        if round_:
            _reweigh(sensor, model, terms)
        least_squares.begin(sensor, terms, OWN_RIDGE, SHARED_RIDGE)
        sensor.errors[:] = 0.0
        for index in range(sensor.size):
            row = window.place(sensor, index)
            load = _recall(sensor, row, model, terms)
            if not math.isnan(load):
                sensor.weight[row] = sensor.weight[row] if model.robust else 1.0
                least_squares.gather(sensor, terms, load, float(sensor.weight[row]))
            _count_error(sensor, row, 1.0)
        least_squares.finish(sensor, terms)


@helper
def _reweigh(sensor: Row, model: Model, terms: Row) -> None:
    """One step of iteratively reweighted least squares."""
    residuals = np.full(sensor.size, math.nan)
    for index in range(sensor.size):
        load = _recall(sensor, window.place(sensor, index), model, terms)
        if not math.isnan(load):
            residuals[index] = abs(load - least_squares.fitted(sensor, terms)) * _unit(sensor)
    low = 1e-9 * _unit(sensor)
    high = 100 * _unit(sensor)
    for _ in range(16):  # the median, by bisection
        middle = math.sqrt(low * high)
        balance = 0
        for residual in residuals:
            balance += int(residual < middle) - int(residual >= middle)
        low, high = (middle, high) if balance < 0 else (low, middle)
    # With few readings for its coefficients, a fit's residuals say little of its errors.
    sensor.noise = high / 0.6745 if sensor.size > 4 * least_squares.OWN * 24 else 0.0
    for index in range(sensor.size):
        if not math.isnan(residuals[index]):
            sensor.weight[window.place(sensor, index)] = _bisquare(sensor, residuals[index])


@helper
def _bisquare(sensor: Row, residual: float) -> float:
    return float(max(1 - (residual / (BISQUARE * sensor.noise)) ** 2, 0.0) ** 2) if sensor.noise else 1.0
