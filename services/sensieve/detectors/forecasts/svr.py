"""The detector `svr`: support vector regression, with a band from its own past errors."""

import math

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.forecasts import refitting
from sensieve.forecasting import intervals, svr

LONGEST_GAP = 100  # in cadences; a longer gap widens the band no further


class Svr(refitting.Refitting):
    """Flags a reading outside the interval around a support vector model's forecast.

    A sensor's row has the fields of the model, of the trust in it and of the interval, so it serves as each of them.
    """

    name = "svr"
    default_warmup = 200
    least_warmup = svr.MOST_LAGS
    options = ("kernel", "trends", "refit")
    window = svr.MOST_VALUES
    first_fit = 128
    default_refit = 1440
    state = np.dtype(refitting.fields(svr.MOST_VALUES) + svr.FIELDS + svr.TRUST_FIELDS + intervals.FIELDS)

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.kind = rule.kernel or "combined"
        self.by_trend = rule.trends is not False

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {
            "lags": float(state["lags"]),
            "support vectors": float(state["starts"][-1]),
            "share of the polynomial": float(svr.Kernel(*state["kernel"]).share),
            "mean error": float(state["size"]),
        }

    def fit(self, state: Row, places: Array) -> Array:
        return svr.fit(state["values"][places], self.kind, by_trend=self.by_trend).model

    def score_until_event(self, states: Array, slots: Array, readings: Array, chosen: Array) -> int:
        return _score_until_event(states, slots, readings, chosen, self.sigmas)


@kernel
def _score_until_event(states: Array, slots: Array, readings: Array, chosen: Array, sigmas: float) -> int:
    for step in range(len(chosen)):
        index = chosen[step]
        sensor = states[slots[index]]
        reading = readings[index]

        recent = refitting.latest(sensor.values, sensor.count, svr.RECENT_VALUES)
        last = recent[-1] if sensor.count else reading.value
        change, size = svr.predict(sensor, recent)
        expected = last + svr.trusted_share(sensor) * change * size

        widening = _widening(reading)
        reach = intervals.reach(sensor) * widening * sigmas / intervals.SIGMAS
        value = refitting.judge(sensor, reading, expected, reach, reach, sigmas)

        if refitting.is_learned(reading):
            if sensor.count:
                svr.learn_trust(sensor, change, size, value - last)
                intervals.learn(sensor, (value - expected) / widening)
            refitting.append(sensor, value)
            if sensor.count >= sensor.next_event:
                return step + 1
    return len(chosen)


@helper
def _widening(reading: Row) -> float:
    """Return how much wider the band is after the gap before this reading. It grows as a random walk's would."""
    if not reading.cadence:
        return 1.0
    steps = min(max(reading.gap / reading.cadence, 1.0), LONGEST_GAP)
    return math.sqrt(steps)
