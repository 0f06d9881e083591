"""The forecast of the next load: a regression for each hour of the day, pulled towards that of all hours.

It predicts the rise from the last load, by how far the loads before, the history's guides and the level are from
that load. So it has no unit and no offset, and follows a new level at once.

Each account has its own idea of the last loads, and so its own forecast. `prepare` does the work that they share, and
`forecast` is then quick. `lags` always means the last LAGS loads, with the latest first.
"""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, HOUR
from sensieve.detectors.base import clip
from sensieve.detectors.robust import noise
from sensieve.detectors.robust.history import GUIDES, LOAD_GUIDES, TEMPERATURE, TEMPERATURE_YESTERDAY
from sensieve.detectors.robust.noise import ALL_HOURS, GROUPS
from sensieve.detectors.robust.ways import NEWEST, OLDEST, OPEN, PREVIOUS
from sensieve.forecasting import cholesky

LAGS = 3
GUIDED_STEPS = OPEN + LAGS  # whose guides are kept: the open readings, and the lags of the oldest

# The places of the terms. The first LOAD_TERMS are each a distance from the last load.
LEVEL = 0  # the places from 1 to LAGS - 1 are the lags before the last load
FIRST_GUIDE = LAGS  # then each guide to the load, for this step and the two before
LOAD_TERMS = FIRST_GUIDE + LAGS * LOAD_GUIDES
TEMPERATURE_CHANGES = 3  # since the step before, since LAGS steps before, and since yesterday
TERMS = LOAD_TERMS + 2 * TEMPERATURE_CHANGES  # each change is of the temperature and of its square
RISE = TERMS  # what is predicted comes after the terms

BORROWED = 30.0  # readings' worth of the whole day's regression in each hour's
RIDGE = 1.0  # readings' worth of noise on each term
TEMPERATURE_RIDGE = RIDGE / 10  # its terms are in standard deviations, and not in the load's unit
HUBER_SIGMAS = 2.0  # a reading with a larger error has less weight
FEWEST_REMEMBERED = 2 * TERMS  # readings, however short the memory
FARTHEST_SWINGS = 3  # from the level to a forecast

SETTLING_TEMPERATURES = 72  # after so many, the temperature's origin and unit stay put
MOST_SPREAD_CHANGE = 30  # unless its spread changes by this factor

LEVEL_TIME = 2 * DAY  # that the level remembers
LEVEL_READINGS = 12  # the fewest that it does
SWING_MEMORIES = 16  # the swing remembers so many times as long

FIELDS = [
    ("guides", "f8", (GUIDED_STEPS, GUIDES)),  # by lag; see history.py
    ("products", "f8", (GROUPS, TERMS + 1, TERMS)),  # sums of term × term, as a lower triangle, and of RISE × term
    ("weights", "f8", (GROUPS,)),  # how many readings those sums are worth
    *noise.FIELDS,
    ("heat_origin", "f8"),  # from which temperatures are measured
    ("heat_unit", "f8"),  # in which they are; 0 until they have a spread
    ("level", "f8"),  # the mean load
    ("size", "f8"),  # the mean absolute load
    ("swing", "f8"),  # the farthest that loads have lately been from the level
    ("since_unknown", "i8"),  # settled loads since one that had to be guessed
]

# Room to work in, which is never stored.
WORK = [
    ("matrix", "f8", (TERMS, TERMS)),  # of the normal equations
    ("factor", "f8", (TERMS, TERMS)),  # Cholesky's, of that matrix
    ("beta", "f8", (TERMS,)),  # the coefficients
    ("terms", "f8", (TERMS + 1,)),
    # The forecast is the level, plus `constant`, plus each lag's distance from the level times its weight.
    ("constant", "f8"),
    ("lag_weights", "f8", (LAGS,)),
    ("lags_at_level", "f8", (LAGS,)),
]


@helper
def start(sensor: Row, load: float) -> None:
    """Begin as if the load had always been this."""
    sensor.level = load
    sensor.size = abs(load)
    sensor.swing = 0.0
    sensor.products[:] = 0.0
    sensor.weights[:] = 0.0
    for lag in range(GUIDED_STEPS):
        sensor.guides[lag, :LOAD_GUIDES] = load


@helper
def advance_guides(guides: Array) -> None:
    """Move each step's guides one lag back, to make room for those of a new step."""
    copy_guides(guides[:-1], guides[1:])


@helper
def copy_guides(origin: Array, target: Array) -> None:
    """Copy guides. The oldest go first, so that `advance_guides` overwrites none before it is copied."""
    for lag in range(len(origin) - 1, -1, -1):
        for guide in range(GUIDES):
            target[lag, guide] = origin[lag, guide]


@helper
def prepare(sensor: Row, hour: int, guides: Array, work: Row) -> None:
    """Solve this hour's regression, and split its forecast into what depends on the lags and what does not.

    `guides` begin with those of the step that is forecast.
    """
    _solve(sensor, hour, work)

    work.lags_at_level[:] = sensor.level
    _describe(sensor, guides, work.lags_at_level, work.terms)
    work.constant = 0.0
    for term in range(TERMS):
        work.constant += work.beta[term] * work.terms[term]

    # The rise starts from the last load, and each load term subtracts that load.
    work.lag_weights[NEWEST] = 1.0
    for term in range(LOAD_TERMS):
        work.lag_weights[NEWEST] -= work.beta[term]
    for lag in range(PREVIOUS, LAGS):
        work.lag_weights[lag] = work.beta[lag]


@helper
def forecast(sensor: Row, work: Row, lags: Array) -> float:
    """Return the forecast that follows these lags. `prepare` comes first.

    Fed its own forecasts, a regression could run away, so it is kept near the loads seen.
    """
    distance = work.constant
    for lag in range(LAGS):
        distance += work.lag_weights[lag] * (lags[lag] - sensor.level)
    limit = max(FARTHEST_SWINGS * sensor.swing, abs(lags[NEWEST] - sensor.level))
    return float(sensor.level + clip(distance, -limit, limit))


@helper
def _solve(sensor: Row, hour: int, work: Row) -> None:
    """Find `work.beta` from this hour's sums, a little of those of all hours, and the ridge."""
    own = sensor.products[hour]
    overall = sensor.products[ALL_HOURS]
    borrowed = min(BORROWED / max(sensor.weights[ALL_HOURS], 1e-9), 1.0)
    load_ridge = RIDGE * noise.floored(sensor, sensor.variance[ALL_HOURS])

    for row in range(TERMS):
        for column in range(row + 1):
            work.matrix[row, column] = own[row, column] + borrowed * overall[row, column]
        work.matrix[row, row] += load_ridge if row < LOAD_TERMS else TEMPERATURE_RIDGE
        work.beta[row] = own[RISE, row] + borrowed * overall[RISE, row]
    cholesky.factor(work.matrix, work.factor)
    cholesky.solve(work.factor, work.beta)


@helper
def _describe(sensor: Row, guides: Array, lags: Array, terms: Array) -> None:
    """Fill in the terms of the step whose guides come first."""
    last_load = lags[NEWEST]
    terms[LEVEL] = sensor.level - last_load
    for lag in range(PREVIOUS, LAGS):
        terms[lag] = lags[lag] - last_load
    for guide in range(LOAD_GUIDES):
        for lag in range(LAGS):
            terms[FIRST_GUIDE + LAGS * guide + lag] = guides[lag, guide] - last_load

    now = _scaled_temperature(sensor, guides[NEWEST, TEMPERATURE])
    earlier = (guides[PREVIOUS, TEMPERATURE], guides[LAGS, TEMPERATURE], guides[NEWEST, TEMPERATURE_YESTERDAY])
    for change in range(TEMPERATURE_CHANGES):
        then = _scaled_temperature(sensor, earlier[change])
        is_known = not (math.isnan(now) or math.isnan(then))
        place = LOAD_TERMS + 2 * change
        terms[place] = now - then if is_known else 0.0
        terms[place + 1] = now * now - then * then if is_known else 0.0


@helper
def _scaled_temperature(sensor: Row, temperature: float) -> float:
    """Return a temperature in about standard deviations from its mean, or NaN."""
    if sensor.heat_unit == 0:
        return math.nan
    return float((temperature - sensor.heat_origin) / sensor.heat_unit)


@helper
def follow_temperature(sensor: Row) -> None:
    """Set the temperature's origin and unit.

    They soon stay put: a square about a moving origin would be a new term each day.
    """
    spread = math.sqrt(sensor.heat_variance)
    unit_fits = sensor.heat_unit / MOST_SPREAD_CHANGE < spread < MOST_SPREAD_CHANGE * sensor.heat_unit
    if sensor.heat_count <= SETTLING_TEMPERATURES or not unit_fits:
        sensor.heat_origin = sensor.heat_mean
        sensor.heat_unit = spread


@helper
def error_of_oldest(sensor: Row, load: float, work: Row) -> float:
    """Return how far the oldest open reading's load is from its forecast, given the settled loads before it."""
    prepare(sensor, sensor.hours[OLDEST], sensor.guides[OLDEST:], work)
    return load - forecast(sensor, work, sensor.settled)


@helper
def learn_oldest(sensor: Row, load: float, error: float, cadence: float, memory: float, work: Row) -> None:
    """Add the oldest open reading to the noise and to the regression. `error` is from `error_of_oldest`."""
    hour = sensor.hours[OLDEST]
    weight = _huber_weight(error, math.sqrt(noise.calm_variance(sensor, hour)))
    noise.learn_tails(sensor, hour, error)
    noise.learn_variance(sensor, hour, error, cadence)

    terms = work.terms
    _describe(sensor, sensor.guides[OLDEST:], sensor.settled, terms)
    terms[RISE] = load - sensor.settled[NEWEST]

    readings_per_hour = max(HOUR / cadence, 1.0)
    for group in (hour, ALL_HOURS):
        hours_per_day = 24 if group == ALL_HOURS else 1
        readings_per_day = readings_per_hour * hours_per_day
        kept = 1 - min(DAY / (memory * readings_per_day), 1 / FEWEST_REMEMBERED)
        sensor.weights[group] = kept * sensor.weights[group] + weight
        products = sensor.products[group]
        for row in range(TERMS + 1):
            for column in range(min(row + 1, TERMS)):
                products[row, column] = kept * products[row, column] + weight * terms[row] * terms[column]


@helper
def _huber_weight(error: float, deviation: float) -> float:
    """Return Huber's weight for a reading: 1 up to HUBER_SIGMAS, and then in inverse proportion to its error.

    >>> [_huber_weight(error, deviation=1.0) for error in (0.0, 2.0, -8.0)]
    [1.0, 1.0, 0.25]
    """
    if error == 0:
        return 1.0
    return min(HUBER_SIGMAS * deviation / abs(error), 1.0)


@helper
def follow_level(sensor: Row, load: float, cadence: float) -> None:
    """Add a settled load to the level, the size and the swing."""
    usual_rate = min(cadence / LEVEL_TIME, 1 / LEVEL_READINGS)
    rate = max(usual_rate, 1 / sensor.count)
    faded_swing = sensor.swing * (1 - rate / SWING_MEMORIES)
    sensor.swing = max(faded_swing, abs(load - sensor.level))
    sensor.level += rate * (load - sensor.level)
    sensor.size += rate * (abs(load) - sensor.size)


@helper
def rescale(sensor: Row, factor: float, shift: float) -> None:
    """Change what is learned as if every load had been `factor * load + shift`."""
    sensor.level = factor * sensor.level + shift
    sensor.swing = factor * sensor.swing
    sensor.size = max(abs(sensor.level), sensor.swing / 2)
    for lag in range(GUIDED_STEPS):
        for guide in range(LOAD_GUIDES):
            sensor.guides[lag, guide] = factor * sensor.guides[lag, guide] + shift

    # The terms are differences, so the shift leaves them as they are.
    for group in range(GROUPS):
        for row in range(TERMS + 1):
            for column in range(TERMS):
                sensor.products[group, row, column] *= factor ** (_power_of_load(row) + _power_of_load(column))


@helper
def _power_of_load(term: int) -> int:
    """Return 1 for a term that is in the load's unit, and 0 for one of the temperature."""
    return 1 if term < LOAD_TERMS or term == RISE else 0
