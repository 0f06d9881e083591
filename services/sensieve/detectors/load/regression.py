"""How the Vanilla model and the DRM deal with a reading: forecast it, judge it, and learn it or its replacement.

design.py has the models' terms, and fitting.py keeps their coefficients up to date.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors import weather
from sensieve.detectors.base import clip, steps_since
from sensieve.detectors.load import design, fitting, least_squares, moments, thresholds, window
from sensieve.detectors.load.fitting import Entry, Model
from sensieve.detectors.load.thresholds import Threshold

CAPACITY = 732 * 24  # two years of hourly readings

LONGEST_BRIDGE = 48  # missing readings that are forecast one by one
FARTHEST_FORECAST = 2 * window.WILD_RANGES  # as a scaled load; just short of a wild one

# For the mean and the deviation of the adaptive threshold.
FEWEST_ERRORS = 20  # with fewer, the range of the loads sets a least deviation
ERROR_SIGMAS = 8.0  # a larger error counts as this large
MOST_WIDENING = 2  # the error of a forecast that is so much less sure than usual does not count

STATE = np.dtype(
    [
        *window.fields(CAPACITY),
        *least_squares.FIELDS,
        *weather.FIELDS,
        # By place in the window; see `fitting.Entry`.
        ("rise", "f4", (CAPACITY,)),
        ("heat", "f4", (CAPACITY,)),  # the temperature
        ("weight", "f4", (CAPACITY,)),
        ("error", "f4", (CAPACITY,)),
        # Of the whole window.
        ("errors", "f8", (moments.SIZE,)),  # the sums of `error`
        ("heat_centre", "f8"),  # of the range of temperatures
        ("heat_reach", "f8"),  # half the width of that range
        ("trend_origin", "i8"),  # the local time at which the trend is zero
        ("noise", "f8"),  # a robust deviation of the residuals, or 0 if there is none
        # Of the last reading, whether or not it entered the window.
        ("last", "f8"),  # its load, or the replacement
        ("last_time", "i8"),
        ("last_cadence", "f8"),
        ("last_is_real", "?"),  # it was not replaced
    ]
)


class Forecast(NamedTuple):
    """What the model expects of a reading."""

    load: float
    temperature: float  # that it rests on; NaN if the sensor has never had one
    widening: float  # the factor by which missing values and scant data widen its error
    steps: int  # since the last reading; 1 if none is missing


class PastErrors(NamedTuple):
    """The window's percentage errors, which the adaptive threshold rests on."""

    mean: float
    deviation: float
    floor: float  # the least load that they are percentages of


@kernel
def score(
    states: Array, slots: Array, readings: Array, chosen: Array, threshold: Threshold, model: Model, scratch: Array
) -> None:
    """See `BatchDetector.score`. `scratch` has one zeroed row of `least_squares.TERMS`."""
    terms = scratch[0]
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]

        # 1. Forecast the load, and judge it.
        forecast = _forecast(sensor, reading, model, terms)
        errors = _past_errors(sensor, forecast)
        if reading.warm:
            reading.expected = forecast.load
            deviation = errors.deviation * forecast.widening
            thresholds.judge_by_percentage(reading, threshold, errors.floor, errors.mean, deviation)
        if reading.probe:
            continue

        # 2. Learn the load, or its replacement.
        weather.learn(sensor, reading)
        thresholds.count_flags(sensor, reading)
        is_replaced = thresholds.is_replaced(sensor, reading, threshold)
        if not reading.frozen and window.admit(sensor, reading):
            entry = _entry(sensor, reading.value, is_replaced, forecast, errors, model)
            fitting.enter(sensor, reading, entry, model, terms)

        # 3. Keep it for the next forecast.
        sensor.last_is_real = not (is_replaced or window.is_wild(sensor, reading.value))
        sensor.last = reading.value if sensor.last_is_real else forecast.load
        sensor.last_time = reading.time
        sensor.last_cadence = reading.cadence


@helper
def _forecast(sensor: Row, reading: Row, model: Model, terms: Row) -> Forecast:
    """Return the forecast for a reading. The DRM gets there through a forecast of each missing reading before it."""
    temperature = weather.estimate(sensor, reading.time, reading.local, reading.covariate)
    if sensor.size == 0:
        return Forecast(reading.value, temperature, math.inf, 0)

    steps, step_length = steps_since(sensor.last_time, sensor.last_cadence, reading.time, LONGEST_BRIDGE + 1)
    bridged = steps - 1 if model.lagged else 0
    load = sensor.last
    variance = 0.0  # in units of the noise's
    leverage = 0.0
    for steps_back in range(bridged, -1, -1):
        earlier = int(steps_back * step_length)
        local = reading.local - earlier
        temperature_then = temperature
        if steps_back > 0:
            temperature_then = weather.estimate(sensor, reading.time - earlier, local, math.nan)

        design.describe(sensor, local, temperature_then, load, model.lagged, terms)
        scaled, leverage = least_squares.predict(sensor, terms)
        load = sensor.centre + design.load_unit(sensor) * clip(scaled, -FARTHEST_FORECAST, FARTHEST_FORECAST)

        # Each step has its own noise, and inherits a share of the error of the step before.
        inherited_share = min(sensor.beta[design.LAG] ** 2, 1.0)
        variance = 1 + variance * inherited_share

    temperature_is_guessed = math.isnan(reading.covariate) and not math.isnan(temperature)
    if temperature_is_guessed:
        variance *= 2
    widening = math.sqrt(variance + max(leverage, 0.0))
    return Forecast(load, temperature, widening, steps)


@helper
def _past_errors(sensor: Row, forecast: Forecast) -> PastErrors:
    """Return the mean and the deviation of the window's percentage errors, or a cautious guess if there are few."""
    floor = window.floor(sensor)
    deviation = moments.deviation(sensor.errors)
    if sensor.errors[moments.COUNT] < FEWEST_ERRORS:
        quarter_of_range = sensor.reach / 2 / max(abs(forecast.load), floor)
        return PastErrors(0.0, max(deviation, quarter_of_range), floor)
    return PastErrors(moments.mean(sensor.errors), deviation, floor)


@helper
def _entry(sensor: Row, value: float, is_replaced: bool, forecast: Forecast, errors: PastErrors, model: Model) -> Entry:
    """Return what the window is to keep of a reading."""
    load = forecast.load if is_replaced else value

    follows_real_load = forecast.steps == 1 and sensor.last_is_real
    if is_replaced:
        rise = math.nan
    elif follows_real_load:
        rise = value - sensor.last
    elif model.lagged:
        rise = math.nan  # the DRM cannot learn from a load without the one before it
    else:
        rise = 0.0  # the Vanilla model can

    weight = 1.0
    if model.robust:
        weight = fitting.bisquare((value - forecast.load) / forecast.widening, sensor.noise)

    error = _error_to_remember(value, forecast, errors)
    return Entry(load, rise, forecast.temperature, weight, error)


@helper
def _error_to_remember(value: float, forecast: Forecast, errors: PastErrors) -> float:
    """Return a load's percentage error as it counts for the adaptive threshold, or NaN if it does not count."""
    if not forecast.widening < MOST_WIDENING:
        return math.nan
    error = thresholds.percentage_error(value, forecast.load, errors.floor) / forecast.widening
    limit = ERROR_SIGMAS * errors.deviation
    if limit == 0:
        return error
    return clip(error, errors.mean - limit, errors.mean + limit)
