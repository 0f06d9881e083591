"""The forecast of the next load, and its noise: a regression for each hour of the day, pulled towards that of all.

It predicts the rise from the last load, by how far the loads before, the history's guides and the level are from
that load. So it has no unit and no offset, and follows a new level at once.
"""

import math

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.core.times import DAY, HOUR
from sensieve.detectors.base import least_scale
from sensieve.detectors.robust.history import GUIDES, HEAT, HEAT_YESTERDAY, LOAD_GUIDES
from sensieve.forecasting import cholesky

LAGS = 3
OPEN = 6  # readings whose verdicts can still change
LOAD_TERMS = LAGS + LAGS * LOAD_GUIDES  # the level and the earlier lags; then each guide, now and at two lags
TERMS = LOAD_TERMS + 6  # and the temperature
ALL = 24  # beside the hours

BORROWED = 30.0  # readings' worth of the whole day's regression in each hour's
RIDGE = 1.0  # readings' worth of noise on each term
HUBER_SIGMAS = 2.0
CLIP_SIGMAS = 3.5  # of an error in the variances
NOISE_READINGS = 30  # in each hour's variance
BORROWED_NOISE = 4
BULK_SIGMAS = 6.0
BULK_READINGS = 4000
BULK_PRIOR = 100  # readings' worth of heavy tails to begin with
UNREST_READINGS = 12  # errors come in spells, as on a holiday
SETTLING_HEAT = 72  # readings
LEVEL_TIME = 2 * DAY
LEVEL_READINGS = 12

FIELDS = [
    ("guides", "f8", (OPEN + LAGS, GUIDES)),  # the newest first
    ("products", "f8", (ALL + 1, TERMS + 1, TERMS)),  # the lower triangle; the last row is with the rise
    ("weights", "f8", (ALL + 1,)),
    ("variance", "f8", (ALL + 1,)),
    ("errors", "f8", (ALL + 1,)),
    ("unrest", "f8"),
    ("bulk", "f8", (2,)),  # the mean size and the mean square of errors, in standard deviations
    ("heat_origin", "f8"),
    ("heat_unit", "f8"),
    ("level", "f8"),
    ("size", "f8"),  # the mean absolute load
    ("swing", "f8"),  # the farthest that loads have lately been from the level
    ("since_unknown", "i8"),  # settled loads since one that had to be guessed
]
WORK = [
    ("guides", "f8", (OPEN + LAGS, GUIDES)),
    ("matrix", "f8", (TERMS, TERMS)),
    ("factor", "f8", (TERMS, TERMS)),
    ("beta", "f8", (TERMS,)),
    ("terms", "f8", (TERMS + 1,)),
    ("carry", "f8", (LAGS,)),  # the forecast is the level, `rest`, and these shares of the lags' distances from it
    ("rest", "f8"),
]


@helper
def start(sensor: Row, load: float, variance: float) -> None:
    sensor.level = load
    sensor.size = abs(load)
    sensor.unrest = 1.0
    sensor.bulk[0] = 0.76
    sensor.bulk[1] = 1.0
    sensor.products[:] = sensor.weights[:] = sensor.errors[:] = sensor.swing = 0.0
    sensor.variance[ALL] = variance
    sensor.errors[ALL] = 1.0
    for lag in range(OPEN + LAGS):
        sensor.guides[lag, :LOAD_GUIDES] = load


@helper
def advance_guides(guides: Array) -> None:
    copy_guides(guides[:-1], guides[1:])


@helper
def copy_guides(source: Array, target: Array) -> None:
    for lag in range(len(source) - 1, -1, -1):
        for guide in range(GUIDES):
            target[lag, guide] = source[lag, guide]


@helper
def prepare(sensor: Row, hour: int, guides: Array, work: Row) -> None:
    """Solve this hour's regression, and split its forecast into what depends on the lags and what does not."""
    borrowed = min(BORROWED / max(sensor.weights[ALL], 1e-9), 1.0)
    beta = work.beta
    for row in range(TERMS):
        for column in range(row + 1):
            work.matrix[row, column] = sensor.products[hour, row, column] + borrowed * sensor.products[ALL, row, column]
        work.matrix[row, row] += RIDGE * _floored(sensor, sensor.variance[ALL]) if row < LOAD_TERMS else RIDGE / 10
        beta[row] = sensor.products[hour, TERMS, row] + borrowed * sensor.products[ALL, TERMS, row]
    cholesky.factor(work.matrix, work.factor)
    cholesky.solve(work.factor, beta)
    work.carry[:] = sensor.level
    _describe(sensor, guides, 0, work.carry, work.terms)
    work.rest = 0.0
    work.carry[0] = 1.0
    for term in range(TERMS):
        work.rest += beta[term] * work.terms[term]
        work.carry[0] -= beta[term] * (term < LOAD_TERMS)
    for lag in range(1, LAGS):
        work.carry[lag] = beta[lag]


@helper
def forecast(sensor: Row, work: Row, lags: Array) -> float:
    """After `prepare`. Fed its own forecasts, a regression could run away, so it is kept near the loads seen."""
    distance = work.rest
    for lag in range(LAGS):
        distance += work.carry[lag] * (lags[lag] - sensor.level)
    limit = max(3 * sensor.swing, abs(lags[0] - sensor.level))
    return float(sensor.level + min(max(distance, -limit), limit))


@helper
def _describe(sensor: Row, guides: Array, at: int, lags: Array, terms: Array) -> None:
    last = lags[0]
    terms[0] = sensor.level - last
    for lag in range(LAGS):
        if lag:
            terms[lag] = lags[lag] - last
        for guide in range(LOAD_GUIDES):
            terms[LAGS + LAGS * guide + lag] = guides[at + lag, guide] - last
    now = _warmth(sensor, guides[at, HEAT])
    for index, other in enumerate((guides[at + 1, HEAT], guides[at + LAGS, HEAT], guides[at, HEAT_YESTERDAY])):
        then = _warmth(sensor, other)
        known = not (math.isnan(now) or math.isnan(then))
        terms[LOAD_TERMS + 2 * index] = now - then if known else 0.0
        terms[LOAD_TERMS + 2 * index + 1] = now * now - then * then if known else 0.0


@helper
def _warmth(sensor: Row, heat: float) -> float:
    """In about standard deviations, or NaN."""
    return float((heat - sensor.heat_origin) / sensor.heat_unit) if sensor.heat_unit else math.nan


@helper
def follow_heat(sensor: Row) -> None:
    """The temperature's origin and unit soon stay put: a square about a moving origin would be a new term each day."""
    spread = math.sqrt(sensor.heat_variance)
    if sensor.heat_count <= SETTLING_HEAT or not sensor.heat_unit / 30 < spread < 30 * sensor.heat_unit:
        sensor.heat_origin = sensor.heat_mean
        sensor.heat_unit = spread


@helper
def _floored(sensor: Row, variance: float) -> float:
    return float(max(variance, (1000 * least_scale(sensor.level)) ** 2))


@helper
def _calm_noise(sensor: Row, hour: int) -> float:
    own = sensor.errors[hour] / (sensor.errors[hour] + BORROWED_NOISE)
    return _floored(sensor, own * sensor.variance[hour] + (1 - own) * sensor.variance[ALL])


@helper
def noise(sensor: Row, hour: int) -> float:
    """The variance of a forecast from known loads."""
    return float(_calm_noise(sensor, hour) * (1 + max(sensor.unrest, 0.5)) / 2)


@helper
def learn(
    sensor: Row, hour: int, at: int, lags: Array, load: float, trusted: bool, cadence: float, memory: float, work: Row
) -> float:
    """Learn from the open reading `at` steps ago, if its lags are `trusted`. Return the error of its forecast."""
    prepare(sensor, hour, sensor.guides[at:], work)
    error = load - forecast(sensor, work, lags)
    if not trusted:
        return error
    sigmas = min(abs(error) / math.sqrt(noise(sensor, hour)), BULK_SIGMAS)
    share = 1 / min(sensor.count + BULK_PRIOR, BULK_READINGS)
    sensor.bulk[0] += share * (sigmas - sensor.bulk[0])
    sensor.bulk[1] += share * (sigmas * sigmas - sensor.bulk[1])
    variance = _calm_noise(sensor, hour)
    learn_noise(sensor, hour, error, cadence)
    weight = min(HUBER_SIGMAS * math.sqrt(variance) / abs(error), 1.0) if error else 1.0
    _describe(sensor, sensor.guides, at, lags, work.terms)
    work.terms[TERMS] = load - lags[0]
    per_hour = max(HOUR / cadence, 1.0)
    for group in (hour, ALL):
        readings = per_hour * (24 if group == ALL else 1)  # in a day
        kept = 1 - min(DAY / (memory * readings), 1 / (2 * TERMS))
        sensor.weights[group] = kept * sensor.weights[group] + weight
        products = sensor.products[group]
        for row in range(TERMS + 1):
            for column in range(min(row + 1, TERMS)):
                products[row, column] = kept * products[row, column] + weight * work.terms[row] * work.terms[column]
    return error


@helper
def learn_noise(sensor: Row, hour: int, error: float, cadence: float) -> None:
    square = min(error * error, CLIP_SIGMAS**2 * max(noise(sensor, hour), sensor.variance[ALL]))
    sensor.unrest += (min(square / _calm_noise(sensor, hour), CLIP_SIGMAS**2) - sensor.unrest) / UNREST_READINGS
    for group in (hour, ALL):
        most = NOISE_READINGS * (4 if group == ALL else 1) * math.sqrt(max(HOUR / cadence, 1.0))
        sensor.errors[group] = min(sensor.errors[group] + 1, most)
        sensor.variance[group] += (square - sensor.variance[group]) / sensor.errors[group]


@helper
def follow_level(sensor: Row, load: float, cadence: float) -> None:
    rate = max(min(cadence / LEVEL_TIME, 1 / LEVEL_READINGS), 1 / sensor.count)
    sensor.swing = max(sensor.swing * (1 - rate / 16), abs(load - sensor.level))
    sensor.level += rate * (load - sensor.level)
    sensor.size += rate * (abs(load) - sensor.size)


@helper
def move(sensor: Row, factor: float, shift: float, roughness: float) -> None:
    """To a new level, at which the loads have been this rough."""
    sensor.level = factor * sensor.level + shift
    sensor.swing = factor * sensor.swing
    sensor.size = max(abs(sensor.level), sensor.swing / 2)
    for lag in range(OPEN + LAGS):
        for guide in range(LOAD_GUIDES):
            sensor.guides[lag, guide] = factor * sensor.guides[lag, guide] + shift
    for group in range(ALL + 1):
        sensor.variance[group] = max(factor * factor * sensor.variance[group], roughness * roughness)
        for row in range(TERMS + 1):
            for column in range(TERMS):
                powers = int(row < LOAD_TERMS or row == TERMS) + int(column < LOAD_TERMS)
                sensor.products[group, row, column] *= factor**powers
