"""What `drm-robust` does with one reading, in order, and the layout of all that it learns.

Time passes in *steps* of about one cadence. A reading takes one step, and each missing reading before it takes another.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import DAY, HOUR
from sensieve.detectors import weather
from sensieve.detectors.base import clip, hour_of_day, steps_since
from sensieve.detectors.robust import accounts, corruption, history, likelihood, model, new_level, noise
from sensieve.detectors.robust.likelihood import LIKELIEST
from sensieve.detectors.robust.lists import insert_sorted, push
from sensieve.detectors.robust.model import LAGS
from sensieve.detectors.robust.ways import NEWEST, OLDEST, OPEN, RIGHT, tells_load, way_at
from sensieve.protocol.news import NO_EVENT, SHIFTED
from sensieve.protocol.scored import LARGEST_SCORE
from sensieve.scoring.content_steps import apply_rule

FIRST_READINGS = 9  # their median starts the model, so that a wild first value does no harm
TRUSTING_TIME = 15 * DAY  # at the start of the warm-up, all but wild loads are taken as they are
WILD_SIGMAS = 300.0
CALM_AGAIN = 0.05  # the unrest below which garbled loads have calmed down, and learning starts again

LONGEST_BRIDGE = 48  # missing readings that are forecast one by one

# After a long gap, yesterday's loads are only forecasts, so the band is wider for a time.
LONG_GAP = 12  # steps
SHAKY_TIME = 27 * HOUR
SHAKY_VARIANCE = 9.0  # as a factor

# For `_score_by_odds`.
ODDS_PER_POINT = 20
LOWEST_BY_ODDS = -0.75  # from a score of 1
HIGHEST_BY_ODDS = 1.0
EVEN_ODDS_SCORE = 0.99

STATE = np.dtype(
    [
        *history.FIELDS,
        *model.FIELDS,
        *accounts.FIELDS,
        *corruption.FIELDS,
        *weather.FIELDS,
        ("count", "i8"),  # readings since learning started
        ("began", "i8"),  # the time at which the model started
        ("last_time", "i8"),
        ("shaky_until", "i8"),  # see SHAKY_TIME
        ("garbled", "?"),  # it has accepted garbage as a new level
        ("last_cadence", "f8"),
        # Of the open readings, by lag.
        ("sent", "f8", (OPEN,)),  # the load as it was sent, or NaN if there was none
        ("hours", "i8", (OPEN,)),  # the hour of the day
        ("places", "i8", (OPEN,)),  # the place in the history, or NO_PLACE
        # Of the readings before those.
        ("settled", "f8", (LAGS,)),  # their true loads, with the latest first
        ("correction", "f8"),  # by how much the latest one that was sent was wrong
        ("first", "f8", (FIRST_READINGS,)),  # the very first loads, in rising order
    ]
)

# Room to work in, which is never stored.
WORK = np.dtype(
    [
        *model.WORK,
        *accounts.WORK,
        ("step_length", "f8"),  # of each step from the last reading to this one
        ("probe_lags", "f8", (LAGS,)),  # a probe must change no state, so it steps through copies
        ("probe_guides", "f8", (model.GUIDED_STEPS, history.GUIDES)),
    ]
)


@kernel
def score(
    states: Array, slots: Array, readings: Array, chosen: Array, strictness: float, memory: float, scratch: Array
) -> None:
    """See `BatchDetector.score`. `strictness` widens the band and divides the score. `scratch` has one row of WORK."""
    work = scratch[0]
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        if sensor.count < FIRST_READINGS:
            if reading.warm:  # it is starting again
                _let_pass(sensor, reading)
            if not reading.probe and not reading.frozen:
                _collect_first(sensor, reading)
            continue

        steps, work.step_length = steps_since(sensor.last_time, sensor.last_cadence, reading.time, LONGEST_BRIDGE + 1)
        if reading.probe:
            reading.expected = _look_ahead(sensor, reading, steps, work)
            continue

        if steps > LONG_GAP:
            sensor.shaky_until = reading.time + SHAKY_TIME
        for steps_back in range(steps - 1, -1, -1):
            _step(sensor, reading, steps_back, strictness, memory, work)

        weather.learn(sensor, reading)
        model.follow_temperature(sensor)
        sensor.count += 1
        sensor.last_time = reading.time
        sensor.last_cadence = reading.cadence
        if sensor.garbled and sensor.unrest < CALM_AGAIN:
            _start_again(sensor)


@helper
def _step(sensor: Row, reading: Row, steps_back: int, strictness: float, memory: float, work: Row) -> None:
    """Move on by one step: the reading's own if `steps_back` is 0, and else that of a missing one before it."""
    is_own_step = steps_back == 0
    has_load = is_own_step and not reading.frozen
    value = reading.value if has_load else math.nan

    # 1. Every account forecasts the load.
    time, local = _prepare(sensor, reading, steps_back, sensor.guides, sensor.means[LIKELIEST, NEWEST], work)
    age = time - sensor.began
    noise_variance = noise.variance(sensor, hour_of_day(local)) + history.habit(sensor, age) ** 2
    if time < sensor.shaky_until:
        noise_variance *= SHAKY_VARIANCE
    accounts.predict(sensor, noise_variance, work)
    forecast = sensor.means[LIKELIEST, NEWEST]
    spread = math.sqrt(sensor.covariances[LIKELIEST, NEWEST, NEWEST])

    # 2. The reading is scored, or in the first days is trusted.
    if is_own_step and reading.warm:
        trusted = _judge(sensor, reading, forecast, spread, strictness, work)
    else:
        trusted = age < TRUSTING_TIME and abs(value - forecast) < WILD_SIGMAS * spread

    # 3. Its load splits the accounts, and the likeliest are kept.
    if has_load:
        accounts.observe(sensor, value, noise_variance, trusted, work)
    else:
        accounts.skip(sensor)

    # 4. It joins the open readings, and the oldest of those is learned from.
    _open(sensor, value, time, local)
    _settle_oldest(sensor, reading.cadence, memory, work)

    # 5. A long run of wrong loads becomes the new level.
    if has_load and new_level.is_reached(sensor, value, reading.cadence):
        reading.event = SHIFTED if reading.warm else NO_EVENT
        reading.deviation = value - sensor.means[LIKELIEST, NEWEST]
        new_level.accept(sensor, value)


@helper
def _prepare(sensor: Row, reading: Row, steps_back: int, guides: Array, last: float, work: Row) -> tuple[int, int]:
    """Set up the forecast for so many steps before the reading, after the load `last`. That moves `guides` on.

    Return the step's time and its local time.
    """
    earlier = int(steps_back * work.step_length)
    time = reading.time - earlier
    local = reading.local - earlier
    measured = reading.covariate if steps_back == 0 else math.nan
    temperature = weather.estimate(sensor, time, local, measured)

    model.advance_guides(guides)
    history.look_up(sensor, time, local, reading.cadence, last, temperature, guides[NEWEST])
    model.prepare(sensor, hour_of_day(local), guides, work)
    return time, local


@helper
def _judge(sensor: Row, reading: Row, forecast: float, spread: float, strictness: float, work: Row) -> bool:
    """Score a reading by the likeliest account's forecast, which has the standard deviation `spread`.

    Return True if the load is likely wrong, but the sensor's rule lets it pass. The forecasts must then follow it.
    """
    below = likelihood.reach(sensor, -spread, work.splits)
    above = likelihood.reach(sensor, spread, work.splits)
    deviation = reading.value - forecast
    reach = above if deviation > 0 else below
    own_score = abs(deviation) / reach

    # The band is about one account's forecast. Another may explain the load differently, and then the odds decide.
    odds = likelihood.odds_of_wrong(sensor, reading.value, work.splits)
    is_outside_band = own_score >= 1
    is_likelier_wrong = odds > 0
    if is_outside_band != is_likelier_wrong:
        own_score = _score_by_odds(odds)

    reading.expected = forecast
    reading.usual = forecast
    reading.scale = spread
    reading.deviation = deviation
    reading.lower = forecast - below * strictness
    reading.upper = forecast + above * strictness
    reading.score = min(own_score / strictness, LARGEST_SCORE)
    apply_rule(reading)
    return bool(own_score >= 1 and reading.score < 1)


@helper
def _score_by_odds(odds: float) -> float:
    """Return a score for the log odds that a load is wrong. It reaches 1 only if wrong is the likelier.

    >>> [_score_by_odds(odds) for odds in (-100.0, -5.0, 0.0, 5.0, 100.0)]
    [0.25, 0.75, 0.99, 1.25, 2.0]
    """
    if odds == 0:
        return EVEN_ODDS_SCORE
    return 1 + clip(odds / ODDS_PER_POINT, LOWEST_BY_ODDS, HIGHEST_BY_ODDS)


@helper
def _open(sensor: Row, value: float, time: int, local: int) -> None:
    """Add a step to the open readings and to the history, whose open loads become the likeliest account's."""
    push(sensor.sent, value)
    push(sensor.hours, hour_of_day(local))
    push(sensor.places, history.append(sensor, time, local, sensor.guides[NEWEST]))
    for lag in range(OPEN):
        place = sensor.places[lag]
        if place != history.NO_PLACE:
            sensor.past_load[place] = sensor.means[LIKELIEST, lag]


@helper
def _settle_oldest(sensor: Row, cadence: float, memory: float, work: Row) -> None:
    """Take the oldest open reading to have been as the likeliest account has it, and learn from it."""
    load = sensor.means[LIKELIEST, OLDEST]
    way = way_at(sensor.ways[LIKELIEST], OLDEST)
    was_sent = not math.isnan(sensor.sent[OLDEST])
    if was_sent:
        _learn_from_oldest(sensor, load, way, cadence, memory, work)

    if was_sent and tells_load(way):
        sensor.since_unknown += 1
    else:
        sensor.since_unknown = 0
    model.follow_level(sensor, load, cadence)
    push(sensor.settled, load)


@helper
def _learn_from_oldest(sensor: Row, load: float, way: int, cadence: float, memory: float, work: Row) -> None:
    """Learn from the oldest open reading, which was sent in this way when the true load was `load`."""
    sent = sensor.sent[OLDEST]
    hour = sensor.hours[OLDEST]
    correction = sent - load
    spread = math.sqrt(noise.variance(sensor, hour))

    # The regression learns only from a right load, and only if the loads before it are known too.
    error = 0.0
    if way == RIGHT:
        error = model.error_of_oldest(sensor, load, work)
        is_certain = sensor.covariances[LIKELIEST, OLDEST, OLDEST] == 0
        if is_certain and sensor.since_unknown >= LAGS:
            model.learn_oldest(sensor, load, error, cadence, memory, work)
    elif corruption.is_only_noise(sensor):
        noise.learn_variance(sensor, hour, correction, cadence)

    # An unforeseen jump shows in the forecast's error, or else in a change of the correction.
    jump = error + sent - load - sensor.correction
    edge = jump if abs(jump) > history.EDGE_SIGMAS * spread else 0.0
    history.learn_edge(sensor, sensor.places[OLDEST], edge, sensor.guides[OLDEST])
    sensor.correction = correction

    unit = corruption.unit(sensor, load)
    corruption.learn(sensor, way, correction / unit, spread / unit)


@helper
def _look_ahead(sensor: Row, probe: Row, steps: int, work: Row) -> float:
    """Return the likeliest account's forecast for a probe that is so many steps ahead. The state is left as it is."""
    lags = work.probe_lags
    for lag in range(LAGS):
        lags[lag] = sensor.means[LIKELIEST, lag]
    model.copy_guides(sensor.guides, work.probe_guides)

    for steps_back in range(steps - 1, -1, -1):
        _prepare(sensor, probe, steps_back, work.probe_guides, lags[NEWEST], work)
        push(lags, model.forecast(sensor, work, lags))
    return float(lags[NEWEST])


@helper
def _collect_first(sensor: Row, reading: Row) -> None:
    """Keep one of the first readings. With the last of them, start the model at their median."""
    insert_sorted(sensor.first, sensor.count, reading.value)
    sensor.count += 1
    weather.learn(sensor, reading)
    if sensor.count < FIRST_READINGS:
        return

    median = sensor.first[FIRST_READINGS // 2]
    lower_quartile = sensor.first[FIRST_READINGS // 4]
    upper_quartile = sensor.first[3 * FIRST_READINGS // 4]
    variance = (upper_quartile - lower_quartile) ** 2

    sensor.began = reading.time
    sensor.last_time = reading.time
    sensor.shaky_until = reading.time
    sensor.sent[:] = math.nan
    sensor.places[:] = history.NO_PLACE
    sensor.settled[:] = median
    model.start(sensor, median)
    noise.start(sensor, variance)
    accounts.start(sensor, median, variance)


@helper
def _start_again(sensor: Row) -> None:
    """Drop what was learned of garbled loads. The next readings are first ones again, though they stay warm."""
    sensor.count = 0
    sensor.garbled = False
    sensor.entries = 0
    corruption.forget(sensor)


@helper
def _let_pass(sensor: Row, reading: Row) -> None:
    """Give a warm reading the score 0, while there is no model to judge it by."""
    last_load = sensor.means[LIKELIEST, NEWEST]
    any_hour = 0
    reading.expected = last_load
    reading.usual = last_load
    reading.lower = last_load
    reading.upper = last_load
    reading.scale = math.sqrt(noise.variance(sensor, any_hour))
    reading.score = 0.0
