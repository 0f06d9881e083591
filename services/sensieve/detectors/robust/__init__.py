"""`drm-robust`: a dynamic regression that keeps several accounts of which recent loads were wrong.

The paper's method commits to each verdict, so one wrong verdict spoils the forecasts after it. Here a verdict stays
open for a few readings, and the next ones decide. docs/learning/load.md has the method.
"""

import math

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import DAY, HOUR
from sensieve.detectors import weather
from sensieve.detectors.base import BatchDetector, steps_since
from sensieve.detectors.robust import accounts, corruption, history, model
from sensieve.detectors.robust.corruption import CLEAN, WAYS
from sensieve.detectors.robust.model import LAGS, OPEN
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.scored import LARGEST_SCORE
from sensieve.scoring.content_steps import apply_rule

FIRST_READINGS = 9  # their median starts the model, so that a wild first value does no harm
LONGEST_BRIDGE = 48  # missing readings that are forecast one by one
TRUSTING = 15 * DAY  # at the start of the warm-up, all but wild loads are taken as they are
WILD_SIGMAS = 300.0
SHIFT_TIME = 6 * HOUR  # a run of wrong loads this long is a new level, within these numbers of readings
MOST_RESCALED = 1e7  # as when a meter's unit changes
GARBLED_SIGMAS, CALM_AGAIN = 30.0, 0.05  # what was learned of loads so rough is dropped, once they have calmed down
LONG_GAP, SHAKY_TIME, SHAKY_VARIANCE = 12, 27 * HOUR, 9.0  # after so many steps, yesterday's loads are only forecasts
SHORTEST_SHIFT = 12
LONGEST_SHIFT = 48

STATE = np.dtype(
    [
        *history.FIELDS,
        *model.FIELDS,
        *accounts.FIELDS,
        *corruption.FIELDS,
        *weather.FIELDS,
        ("count", "i8"),
        ("began", "i8"),
        ("last_time", "i8"),
        ("shaky_until", "i8"),
        ("garbled", "?"),
        ("last_cadence", "f8"),
        # Of the open readings, the newest first: the load as sent or NaN, its hour, and its place in the history.
        ("sent", "f8", (OPEN,)),
        ("hours", "i8", (OPEN,)),
        ("places", "i8", (OPEN,)),
        ("settled", "f8", (LAGS,)),  # the loads before those
        ("correction", "f8"),  # of the last of them
        ("first", "f8", (FIRST_READINGS,)),
    ]
)
_WORK = np.dtype([*model.WORK, *accounts.WORK, ("lags", "f8", (LAGS,)), ("step", "f8")])


class DrmRobust(BatchDetector):
    name = "drm-robust"
    default_warmup = 200
    least_warmup = 2 * FIRST_READINGS
    default_sigmas = 4.0  # nominal: the band is where a wrong load becomes likelier than a right one
    default_memory = "180d"
    seasonal = for_load = True
    covariate = "temperature"
    state = STATE

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self._strictness = self.sigmas / self.default_sigmas

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {
            "level": float(state["level"]),
            "deviation": math.sqrt(state["variance"][model.ALL]),
            "wrong loads in %": 100 * float(state["wrong_share"]),
            "usual rise in %": 100 * float(state["usual_size"][0]),
            "usual drop in %": -100 * float(state["usual_size"][1]),
        }

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        _score(states, slots, readings, chosen, self._strictness, self.memory, np.zeros(1, _WORK))


@kernel
def _score(
    states: Array, slots: Array, readings: Array, chosen: Array, strictness: float, memory: float, room: Array
) -> None:
    work = room[0]
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        if sensor.count < FIRST_READINGS:
            if reading.warm:  # it is starting again
                reading.expected = reading.usual = reading.lower = reading.upper = sensor.means[0, 0]
                reading.scale = math.sqrt(model.noise(sensor, 0))
                reading.score = 0.0
            if not reading.probe and not reading.frozen:
                _start(sensor, reading)
            continue
        steps, work.step = steps_since(sensor.last_time, sensor.last_cadence, reading.time, LONGEST_BRIDGE + 1)
        if reading.probe:
            reading.expected = _look_ahead(sensor, reading, steps, work)
            continue
        if steps > LONG_GAP:
            sensor.shaky_until = reading.time + SHAKY_TIME
        for back in range(steps - 1, -1, -1):
            _step(sensor, reading, back, strictness, memory, work)
        weather.note(sensor, reading)
        model.follow_heat(sensor)
        sensor.count = sensor.count + 1
        sensor.last_time = reading.time
        sensor.last_cadence = reading.cadence
        if sensor.garbled and sensor.unrest < CALM_AGAIN:
            sensor.count = 0
            sensor.garbled = False
            sensor.entries = 0
            corruption.forget(sensor)


@helper
def _start(sensor: Row, reading: Row) -> None:
    place = sensor.count
    while place and sensor.first[place - 1] > reading.value:
        sensor.first[place] = sensor.first[place - 1]
        place -= 1
    sensor.first[place] = reading.value
    sensor.count = sensor.count + 1
    weather.note(sensor, reading)
    if sensor.count == FIRST_READINGS:
        median = sensor.first[FIRST_READINGS // 2]
        sensor.began = sensor.last_time = sensor.shaky_until = reading.time
        sensor.sent[:] = math.nan
        sensor.places[:] = -1
        sensor.settled[:] = median
        model.start(sensor, median, (sensor.first[-3] - sensor.first[2]) ** 2)
        accounts.start(sensor, median, sensor.variance[model.ALL])


@helper
def _look_ahead(sensor: Row, reading: Row, steps: int, work: Row) -> float:
    """The likeliest account's forecast, with the state left as it is."""
    lags = work.lags
    for lag in range(LAGS):
        lags[lag] = sensor.means[0, lag]
    model.copy_guides(sensor.guides, work.guides)
    for back in range(steps - 1, -1, -1):
        _prepare(sensor, reading, back, work.guides, lags[0], work)
        forecast = model.forecast(sensor, work, lags)
        _push(lags, forecast)
    return float(lags[0])


@helper
def _prepare(sensor: Row, reading: Row, back: int, guides: Array, last: float, work: Row) -> tuple[int, int]:
    """Set up the forecast for `back` steps before the reading. Return that time, and its local time."""
    earlier = int(back * work.step)
    time = reading.time - earlier
    local = reading.local - earlier
    heat = weather.estimate(sensor, time, local, math.nan if back else reading.covariate)
    model.advance_guides(guides)
    history.look_up(sensor, time, local, reading.cadence, last, heat, guides[0])
    model.prepare(sensor, local // HOUR % 24, guides, work)
    return time, local


@helper
def _step(sensor: Row, reading: Row, back: int, strictness: float, memory: float, work: Row) -> None:
    """Move on by one step: the reading's own, or a missing one before it."""
    time, local = _prepare(sensor, reading, back, sensor.guides, sensor.means[0, 0], work)
    hour = local // HOUR % 24
    age = time - sensor.began
    variance = model.noise(sensor, hour) + history.habit(sensor, sensor.guides, age) ** 2
    variance *= SHAKY_VARIANCE if time < sensor.shaky_until else 1.0
    accounts.predict(sensor, work, variance)
    forecast = sensor.means[0, 0]
    spread = math.sqrt(sensor.covariances[0, 0, 0])
    value = math.nan if back or reading.frozen else reading.value
    excused = reading.warm and not back and _judge(sensor, reading, forecast, spread, strictness, work)
    if math.isnan(value):
        accounts.skip(sensor)
    else:
        trusted = not reading.warm and age < TRUSTING and abs(value - forecast) < WILD_SIGMAS * spread
        accounts.observe(sensor, value, variance, trusted or excused, work)

    _push(sensor.sent, value)
    _push(sensor.hours, hour)
    _push(sensor.places, history.append(sensor, time, local, sensor.guides[0]))
    for lag in range(OPEN):
        if sensor.places[lag] >= 0:
            sensor.past_load[sensor.places[lag]] = sensor.means[0, lag]
    _settle(sensor, reading.cadence, memory, work)
    patience = min(max(SHIFT_TIME / reading.cadence, SHORTEST_SHIFT), LONGEST_SHIFT)
    size = (value - sensor.means[0, 0]) / corruption.unit(sensor, sensor.means[0, 0])
    if not math.isnan(value) and sensor.runs[0] >= max(patience, corruption.longest_by_chance(sensor, size)):
        reading.event = SHIFTED * reading.warm
        reading.deviation = value - sensor.means[0, 0]
        _accept_level(sensor, value)


@helper
def _judge(sensor: Row, reading: Row, forecast: float, spread: float, strictness: float, work: Row) -> bool:
    """True if the load is likely wrong, but the sensor's rule lets it pass: the forecasts must then follow it."""
    below = accounts.reach(sensor, -spread, work)
    above = accounts.reach(sensor, spread, work)
    reading.expected = reading.usual = forecast
    reading.scale = spread
    reading.deviation = reading.value - forecast
    reach = above if reading.deviation > 0 else below
    score = abs(reading.deviation) / reach
    odds = accounts.odds_of_wrong(sensor, reading.value, work)
    if (score >= 1) != (odds > 0):  # another account has a forecast of its own
        score = 1 + min(max(odds / 20, -0.75), 1.0) if odds else 0.99
    reading.score = min(score / strictness, LARGEST_SCORE)
    reading.lower = forecast - below * strictness
    reading.upper = forecast + above * strictness
    apply_rule(reading)
    return bool(reading.score < 1 <= score)


@helper
def _settle(sensor: Row, cadence: float, memory: float, work: Row) -> None:
    """The oldest open reading leaves the accounts as the likeliest has it, and is learned from."""
    oldest = OPEN - 1
    load = sensor.means[0, oldest]
    sent = sensor.sent[oldest]
    way = sensor.ways[0] // WAYS**oldest % WAYS
    if not math.isnan(sent):
        spread = math.sqrt(model.noise(sensor, sensor.hours[oldest]))
        error = 0.0
        if way == CLEAN:
            trust = sensor.covariances[0, oldest, oldest] == 0 and sensor.since_unknown >= LAGS
            error = model.learn(
                sensor, sensor.hours[oldest], oldest, sensor.settled, load, trust, cadence, memory, work
            )
        elif corruption.is_only_noise(sensor):
            model.learn_noise(sensor, sensor.hours[oldest], sent - load, cadence)
        edge = error + sent - load - sensor.correction
        history.note_edge(
            sensor,
            sensor.places[oldest],
            edge if abs(edge) > history.EDGE_SIGMAS * spread else 0.0,
            sensor.guides[oldest],
        )
        corruption.learn(
            sensor, way, (sent - load) / corruption.unit(sensor, load), spread / corruption.unit(sensor, load)
        )
        sensor.correction = sent - load
    sensor.since_unknown = sensor.since_unknown + 1 if corruption.tells_load(way) and not math.isnan(sent) else 0
    model.follow_level(sensor, load, cadence)
    _push(sensor.settled, load)


@helper
def _accept_level(sensor: Row, value: float) -> None:
    """Move all that is known to the new level: in proportion or by an amount, whichever fits the open loads."""
    old = sensor.means[0, 0]
    factor = value / old if old and 1 / MOST_RESCALED < value / old < MOST_RESCALED else 1.0
    factor = factor if _misfit(sensor, factor)[0] <= _misfit(sensor, 1.0)[0] else 1.0
    shift = value - factor * old
    roughness = _misfit(sensor, factor)[1]
    sensor.garbled = sensor.garbled or roughness > GARBLED_SIGMAS * factor * math.sqrt(sensor.variance[model.ALL])
    history.move(sensor, factor, shift)
    model.move(sensor, factor, shift, roughness)
    for lag in range(LAGS):
        sensor.settled[lag] = factor * sensor.settled[lag] + shift
    for lag in range(OPEN):
        sensor.means[0, lag] = factor * sensor.means[0, lag] + shift
    sensor.sent[:] = math.nan
    sensor.correction = 0.0
    accounts.keep_likeliest(sensor)


@helper
def _misfit(sensor: Row, factor: float) -> tuple[float, float]:
    """Between the rises of the open loads and of their replacements: the sum, and a size that no wild load sets."""
    total = 0.0
    least = math.inf
    for lag in range(OPEN - 1):
        misfit = abs(
            sensor.sent[lag] - sensor.sent[lag + 1] - factor * (sensor.means[0, lag] - sensor.means[0, lag + 1])
        )
        if not math.isnan(misfit):
            total = total + misfit
            least = least if lag % 2 else min(least, misfit)
    return total, least if least < math.inf else 0.0


@helper
def _push(values: Array, newest: float) -> None:
    for index in range(len(values) - 1, 0, -1):
        values[index] = values[index - 1]
    values[0] = newest
